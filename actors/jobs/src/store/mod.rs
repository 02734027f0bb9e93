//! Where recordings and previews are kept: the data folder, or a bucket.

mod backend;
mod face;
mod files;
mod folder;
mod peers;
mod s3;

pub use backend::Store;
pub use face::StoredFiles;
