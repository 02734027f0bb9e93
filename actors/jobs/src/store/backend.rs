//! Reads and writes files, wherever they are kept.

use std::{
    io::{self, Read},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep},
};
use weir_config::Settings;
use weir_core::{metrics::gauge, paths::is_plain_name};

use super::{
    bucket::{self, Bucket},
    files::MAX_FILE_BYTES,
    folder,
    spool::{Content, Spool},
};

const FLUSH_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Store {
    backend: Backend,
    gaps: Counter,
}

#[derive(Clone)]
enum Backend {
    Folder(PathBuf),
    Bucket(Arc<Spool>),
}

impl Store {
    /// This blocks.
    pub fn new(settings: &Settings) -> io::Result<Self> {
        let backend = match &settings.s3_bucket {
            Some(name) => {
                // A thread of its own, since every upload is hashed for its signature.
                let thread = actix::Arbiter::try_new()?.handle();
                let bucket = Bucket::new(name, settings, thread.clone())?;
                Backend::Bucket(Spool::open(&settings.data_dir, settings.s3_spool_size.0, bucket, thread))
            }
            None => Backend::Folder(settings.data_dir.clone()),
        };
        Ok(Self { backend, gaps: Counter::default() })
    }

    /// Gives the bucket a while to take the files whose names start so.
    pub async fn flush(&self, prefix: &str) {
        let deadline = Instant::now() + FLUSH_WAIT;
        while self.spool().is_some_and(|spool| spool.has_waiting(prefix)) && Instant::now() < deadline {
            sleep(Duration::from_millis(50)).await;
        }
    }

    /// Whether each node has files of its own.
    pub(super) fn is_local(&self) -> bool {
        self.spool().is_none()
    }

    /// Returns whether the file is kept. It waits for the disk, and never for the bucket. A reader finds the old file
    /// or the new one, and never a part.
    pub(crate) async fn put(&self, name: String, data: Bytes) -> bool {
        let put = async |name: String| match self.backend.clone() {
            _ if !is_plain_name(&name) => Err(io::ErrorKind::InvalidFilename.into()),
            Backend::Folder(root) => spawn_blocking(move || folder::put(&root.join(name), &data)).await?,
            Backend::Bucket(spool) => spool.put(name, data).await,
        };
        put(name.clone()).await.inspect_err(|error| self.note_gap(&name, error)).is_ok()
    }

    pub(crate) fn note_gap(&self, name: &str, error: &io::Error) {
        self.gaps.inc();
        weir_core::throttled!(error, name, %error, "a file could not be stored, and is left out");
    }

    /// `reserve` is told the file's size before it is read, and may refuse it.
    pub(crate) async fn get(
        &self,
        name: String,
        reserve: &mut impl FnMut(usize) -> io::Result<()>,
    ) -> io::Result<Option<Bytes>> {
        let mut reserve = |size: u64| match usize::try_from(size) {
            Ok(size @ ..=MAX_FILE_BYTES) => reserve(size),
            _ => Err(io::ErrorKind::FileTooLarge.into()),
        };
        match self.backend.clone() {
            _ if !is_plain_name(&name) => Ok(None),
            Backend::Folder(root) => {
                let Some((file, size)) = spawn_blocking(move || folder::open(&root, &name)).await?? else {
                    return Ok(None);
                };
                reserve(size)?;
                let mut data = Vec::with_capacity(size as usize);
                spawn_blocking(move || file.take(size).read_to_end(&mut data).map(|_| Some(data.into()))).await?
            }
            Backend::Bucket(spool) => {
                if let Some((content, size)) = spool.find(&name) {
                    reserve(size as u64)?;
                    let is_deleted = matches!(content, Content::Deletion);
                    let data = content.read().await?;
                    if data.is_some() || is_deleted {
                        return Ok(data);
                    }
                }
                let Some(object) = spool.bucket.open(&name).await? else { return Ok(None) };
                reserve(object.meta.size)?;
                object.bytes().await.map(Some).map_err(bucket::failure)
            }
        }
    }

    /// A failure is ignored: it only leaves an unused file.
    pub(crate) async fn delete(&self, name: String) {
        match self.backend.clone() {
            Backend::Folder(root) => drop(spawn_blocking(move || folder::delete(&root, &name)).await),
            Backend::Bucket(spool) => spool.delete(name),
        }
    }

    pub(super) fn register_metrics(&self, registry: &mut Registry) {
        let retries = self.spool().map(|spool| spool.retries.clone()).unwrap_or_default();
        registry.register("storage_gaps", "Files that could not be stored, and were left out", self.gaps.clone());
        registry.register("storage_retries", "Uploads that failed, and are tried again", retries);
        registry.register("spool_bytes", "What waits for the bucket", gauge(self.spool().map_or(0, Spool::bytes)));
    }

    fn spool(&self) -> Option<&Spool> {
        if let Backend::Bucket(spool) = &self.backend { Some(spool) } else { None }
    }
}
