//! Reads and writes files, wherever they are kept.

use std::{io, path::PathBuf};

use bytes::Bytes;
use tokio::task::spawn_blocking;
use weir_config::Settings;
use weir_core::paths::is_plain_name;

use super::{folder, s3};

#[derive(Clone)]
pub struct Store(Backend);

#[derive(Clone)]
enum Backend {
    Folder(PathBuf),
    Bucket(std::sync::Arc<s3::Bucket>),
}

impl Store {
    pub fn new(settings: &Settings) -> Self {
        Self(
            s3::Bucket::new(settings)
                .map_or_else(|| Backend::Folder(settings.data_dir.clone()), |bucket| Backend::Bucket(bucket.into())),
        )
    }

    /// Whether each node has files of its own.
    pub(super) fn is_local(&self) -> bool {
        matches!(self.0, Backend::Folder(_))
    }

    /// A reader finds the old file or the new one, and never a part.
    pub(crate) async fn put(&self, name: String, data: Bytes) -> io::Result<()> {
        match self.0.clone() {
            _ if !is_plain_name(&name) => Err(io::ErrorKind::InvalidFilename.into()),
            Backend::Folder(root) => spawn_blocking(move || folder::put(&root.join(name), &data)).await?,
            Backend::Bucket(bucket) => bucket.put(&name, data).await,
        }
    }

    pub(crate) async fn get(&self, name: String) -> io::Result<Option<Bytes>> {
        match self.0.clone() {
            _ if !is_plain_name(&name) => Ok(None),
            Backend::Folder(root) => spawn_blocking(move || folder::get(&root, &name)).await?,
            Backend::Bucket(bucket) => bucket.get(&name).await,
        }
    }

    /// A failure is ignored: it only leaves an unused file.
    pub(crate) async fn delete(&self, name: String) {
        match self.0.clone() {
            Backend::Folder(root) => drop(spawn_blocking(move || folder::delete(&root, &name)).await),
            Backend::Bucket(bucket) => drop(bucket.delete(&name).await),
        }
    }
}
