//! Where recordings and previews are kept: the data folder, or a bucket.

mod backend;
mod bucket;
mod face;
mod files;
mod folder;
mod listing;
mod peers;
mod spool;
mod transport;
mod views;

pub use backend::Store;
pub use face::StoredFiles;
pub(crate) use face::playlist_response;
pub(crate) use files::{FileBudget, FileCharge, previews_folder};
pub use listing::{Listed, Pick};
pub(crate) use peers::{FileSizes, Finder, ReadFile, WORK_TIMEOUT};
