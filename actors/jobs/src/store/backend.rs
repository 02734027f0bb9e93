//! Reads and writes files, wherever they are kept.

use std::{
    io::{self, Read},
    ops::Range,
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tokio::{
    sync::watch,
    task::spawn_blocking,
    time::{Instant, sleep},
};
use weir_config::Settings;
use weir_core::{budget::Budget, metrics::gauge, paths::is_plain_name};
use weir_protocol::files::is_final;

use super::{
    bucket::{self, Bucket},
    files::{FileBudget, MAX_FILE_BYTES},
    folder,
    spool::{Content, Spool},
};

const FLUSH_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Store {
    pub(super) backend: Backend,
    data_dir: PathBuf,
    may_record: Result<(), &'static str>,
    gaps: Counter,
    written: Counter,
    index_changes: watch::Sender<()>,
    budget: Arc<OnceLock<FileBudget>>,
}

#[derive(Clone)]
pub(super) enum Backend {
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
        Ok(Self {
            backend,
            data_dir: settings.data_dir.clone(),
            may_record: settings.may_record(),
            gaps: Counter::default(),
            written: Counter::default(),
            index_changes: watch::Sender::new(()),
            budget: Arc::default(),
        })
    }

    /// Gives the bucket a while to take the files whose folders start so, and returns whether it has.
    pub async fn flush(&self, prefix: &str) -> bool {
        self.wait_while(|spool| spool.has_waiting(prefix)).await
    }

    /// The same for one file, and so for those of its folder that were put before it.
    pub(crate) async fn flush_file(&self, name: &str) -> bool {
        self.wait_while(|spool| spool.find(name).is_some()).await
    }

    async fn wait_while(&self, has_waiting: impl Fn(&Spool) -> bool) -> bool {
        let deadline = Instant::now() + FLUSH_WAIT;
        let is_waiting = || self.spool().is_some_and(&has_waiting);
        while is_waiting() && Instant::now() < deadline {
            sleep(Duration::from_millis(50)).await;
        }
        !is_waiting()
    }

    /// Whoever records asks this first. It fails, with the remedy, if the storage is known not to last.
    pub(crate) fn may_record(&self) -> Result<(), &'static str> {
        self.may_record
    }

    /// One for all who read from this store.
    pub(crate) fn budget(&self, node: &Arc<Budget>) -> FileBudget {
        self.budget.get_or_init(|| FileBudget::new(node)).clone()
    }

    /// The data folder, also if files are stored in a bucket.
    pub(crate) fn folder(&self) -> Self {
        Self { backend: Backend::Folder(self.data_dir.clone()), ..self.clone() }
    }

    /// Whether each node has files of its own.
    pub(crate) fn is_local(&self) -> bool {
        self.spool().is_none()
    }

    /// Returns whether the file is kept. It waits for the disk, and never for the bucket. A reader finds the old file
    /// or the new one, and never a part.
    pub async fn put(&self, name: String, data: Bytes) -> bool {
        self.written.inc_by(if is_final(&name) { data.len() as u64 } else { 0 });
        let put = async |name: String| match self.backend.clone() {
            _ if !is_plain_name(&name) => Err(io::ErrorKind::InvalidFilename.into()),
            Backend::Folder(root) => spawn_blocking(move || folder::put(&root.join(name), &data)).await?,
            Backend::Bucket(spool) => spool.put(name, data).await,
        };
        let is_kept = put(name.clone()).await.inspect_err(|error| self.note_gap(&name, error)).is_ok();
        if name.starts_with("recordings/index/") || name.contains("/vod-") {
            self.note_index_change();
        }
        is_kept
    }

    /// Signals that a recording was written to or deleted, or that a series of previews has begun or gone.
    pub(crate) fn index_changes(&self) -> watch::Receiver<()> {
        self.index_changes.subscribe()
    }

    pub(crate) fn note_index_change(&self) {
        self.index_changes.send_replace(());
    }

    /// Of all media since the process started.
    pub(crate) fn written_bytes(&self) -> u64 {
        self.written.get()
    }

    pub(crate) fn note_gap(&self, name: &str, error: &io::Error) {
        self.gaps.inc();
        weir_core::throttled!(error, name, %error, "a file could not be stored, and is left out");
    }

    /// `reserve` is told the file's size before it is read, and may refuse it.
    pub async fn get(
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

    /// `range` must lie within the file.
    pub(crate) async fn get_range(&self, name: String, range: Range<u64>) -> io::Result<Option<Bytes>> {
        let length =
            usize::try_from(range.end.saturating_sub(range.start)).ok().filter(|length| *length <= MAX_FILE_BYTES);
        let length = length.ok_or(io::ErrorKind::FileTooLarge)?;
        match self.backend.clone() {
            _ if !is_plain_name(&name) => Ok(None),
            Backend::Folder(root) => {
                let read = move || {
                    let Some((file, _)) = folder::open(&root, &name)? else { return Ok(None) };
                    let mut data = vec![0; length];
                    file.read_exact_at(&mut data, range.start).map(|()| Some(data.into()))
                };
                spawn_blocking(read).await?
            }
            Backend::Bucket(spool) if spool.find(&name).is_some() => {
                let whole = self.get(name, &mut |_| Ok(())).await?;
                Ok(whole.and_then(|data| Some(data.slice_ref(data.get(range.start as usize..range.end as usize)?))))
            }
            Backend::Bucket(spool) => spool.bucket.get_range(&name, range).await,
        }
    }

    pub(crate) async fn size(&self, name: String) -> io::Result<Option<u64>> {
        match self.backend.clone() {
            _ if !is_plain_name(&name) => Ok(None),
            Backend::Folder(root) => {
                Ok(spawn_blocking(move || folder::open(&root, &name)).await??.map(|(_, size)| size))
            }
            Backend::Bucket(spool) => spool.bucket.size(&name).await,
        }
    }

    /// A failure is ignored: it only leaves an unused file.
    pub async fn delete(&self, name: String) {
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
