//! Where recordings and previews are kept: the data folder, or a bucket.

mod backend;
mod bucket;
mod face;
mod files;
mod folder;
mod peers;
mod spool;
mod transport;

pub use backend::Store;
pub use face::StoredFiles;
