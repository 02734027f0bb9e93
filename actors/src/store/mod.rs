//! Where recordings and previews are kept: the data folder, or a bucket.

mod folder;
mod peers;
mod s3;

use std::{io, path::PathBuf};

use bytes::Bytes;
pub(crate) use folder::find_inside;
pub(crate) use peers::Holders;
use tokio::task::spawn_blocking;
use weir_config::Settings;
use weir_protocol::hls::{PLAYLIST_TYPE, SEGMENT_TYPE};

/// No larger file is read.
const MAX_FILE_BYTES: usize = 128 << 20;

/// Whether a name from outside stays below a folder, and is of no hidden or half-written file.
fn is_plain_name(name: &str) -> bool {
    name.split('/').all(|part| !part.is_empty() && !part.starts_with('.') && !part.contains(['\\', '\0']))
}

/// `None` for a kind of file that encoders do not make.
pub fn content_type(name: &str) -> Option<&'static str> {
    match name.rsplit_once('.')?.1 {
        "ts" => Some(SEGMENT_TYPE),
        "m3u8" => Some(PLAYLIST_TYPE),
        "jpg" => Some("image/jpeg"),
        "json" => Some("application/json"),
        _ => None,
    }
}

#[derive(Clone)]
pub struct Store(Place);

#[derive(Clone)]
enum Place {
    Folder(PathBuf),
    Bucket(std::sync::Arc<s3::Bucket>),
}

impl Store {
    pub fn new(settings: &Settings) -> Self {
        Self(
            s3::Bucket::new(settings)
                .map_or_else(|| Place::Folder(settings.data_dir.clone()), |bucket| Place::Bucket(bucket.into())),
        )
    }

    /// A reader finds the old file or the new one, and never a part.
    pub(crate) async fn put(&self, name: String, data: Bytes) -> io::Result<()> {
        match self.0.clone() {
            _ if !is_plain_name(&name) => Err(io::ErrorKind::InvalidFilename.into()),
            Place::Folder(root) => spawn_blocking(move || folder::put(&root.join(name), &data)).await?,
            Place::Bucket(bucket) => bucket.put(&name, data).await,
        }
    }

    pub(crate) async fn get(&self, name: String) -> io::Result<Option<Bytes>> {
        match self.0.clone() {
            _ if !is_plain_name(&name) => Ok(None),
            Place::Folder(root) => spawn_blocking(move || folder::get(&root, &name)).await?,
            Place::Bucket(bucket) => bucket.get(&name).await,
        }
    }

    /// A file that stays is only in the way.
    pub(crate) async fn delete(&self, name: String) {
        match self.0.clone() {
            Place::Folder(root) => drop(spawn_blocking(move || folder::delete(&root, &name)).await),
            Place::Bucket(bucket) => drop(bucket.delete(&name).await),
        }
    }
}
