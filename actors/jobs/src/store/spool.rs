//! Files that wait on disk for the bucket. They outlive a restart, and those of one folder are stored in order, so
//! that a playlist never comes before its segments.

use std::{
    collections::{HashMap, VecDeque},
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use actix::ArbiterHandle;
use bytes::Bytes;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::{sync::Semaphore, task::spawn_blocking, time::sleep};
use weir_core::task;
use weir_protocol::{
    Backoff,
    files::{folder_of, is_final, read_spool_entry, spool_entry},
};

use super::{bucket::Bucket, folder};

/// What a file costs at the least, so that their number is bounded too.
const BLOCK: usize = 4096;
/// What may wait in memory when the disk takes nothing.
const MAX_IN_MEMORY: usize = 64 << 20;
const CONCURRENT_UPLOADS: usize = 16;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const MAX_PROCESSES: usize = 256;

#[derive(Clone)]
pub(super) enum Content {
    OnDisk(PathBuf),
    InMemory(Bytes),
    Deletion,
}

#[derive(Clone)]
struct Entry {
    number: u64,
    name: String,
    size: usize,
    content: Content,
}

#[derive(Default)]
struct Queues {
    /// Each has a task that empties it, and then removes it.
    by_folder: HashMap<String, VecDeque<Entry>>,
    bytes: usize,
    bytes_in_memory: usize,
}

pub(super) struct Spool {
    pub bucket: Bucket,
    pub retries: Counter,
    thread: ArbiterHandle,
    limit: usize,
    /// With the lock that keeps it to this process. Unset if the data folder cannot be written.
    folder: Option<(PathBuf, File)>,
    next_number: AtomicU64,
    queues: Mutex<Queues>,
    uploads: Semaphore,
}

impl Spool {
    /// Goes on with what an earlier process left. This blocks.
    pub fn open(data_dir: &Path, limit: usize, bucket: Bucket, thread: ArbiterHandle) -> Arc<Self> {
        let folder = lock_folder(data_dir)
            .inspect_err(
                |error| tracing::warn!(%error, "cannot write in data_dir; files wait for the bucket in memory"),
            )
            .ok();
        let listed = folder.iter().filter_map(|(path, _)| fs::read_dir(path).ok()).flatten();
        let mut left: Vec<_> = listed.filter_map(|file| read_entry(file.ok()?.path())).collect();
        left.sort_by_key(|entry| entry.number);
        let spool = Arc::new(Self {
            bucket,
            retries: Counter::default(),
            thread,
            limit,
            folder,
            next_number: left.last().map_or(0, |entry| entry.number + 1).into(),
            queues: Mutex::default(),
            uploads: Semaphore::new(CONCURRENT_UPLOADS),
        });
        left.into_iter().for_each(|entry| spool.enqueue(entry));
        spool
    }

    pub fn bytes(&self) -> usize {
        self.queues.lock().bytes
    }

    pub fn has_waiting(&self, prefix: &str) -> bool {
        self.queues.lock().by_folder.keys().any(|folder| folder.starts_with(prefix))
    }

    /// It replaces a file of that name that still waits.
    pub async fn put(self: &Arc<Self>, name: String, data: Bytes) -> io::Result<()> {
        let size = data.len();
        // The last eighth is for playlists, without which the segments that did fit would not be found.
        let limit = if is_final(&name) { self.limit / 8 * 7 } else { self.limit };
        if self.bytes() + size > limit {
            return Err(io::Error::other("the spool is full"));
        }
        let number = self.next_number.fetch_add(1, Relaxed);
        let path = self.folder.as_ref().map(|(folder, _)| folder.join(number.to_string()));
        let parts = (name.clone(), data.clone());
        let write = move || {
            let path = path.ok_or(io::ErrorKind::ReadOnlyFilesystem)?;
            folder::put(&path, &spool_entry(&parts.0, &parts.1)).map(|()| path)
        };
        let content = match spawn_blocking(write).await? {
            Ok(path) => Content::OnDisk(path),
            Err(_) if self.queues.lock().bytes_in_memory + size <= MAX_IN_MEMORY => Content::InMemory(data),
            Err(error) => return Err(error),
        };
        self.enqueue(Entry { number, name, size, content });
        Ok(())
    }

    pub fn delete(self: &Arc<Self>, name: String) {
        if self.bytes() < self.limit || self.find(&name).is_some() {
            self.enqueue(Entry {
                number: self.next_number.fetch_add(1, Relaxed),
                name,
                size: 0,
                content: Content::Deletion,
            });
        }
    }

    /// A file that still waits, and its size.
    pub fn find(&self, name: &str) -> Option<(Content, usize)> {
        let queues = self.queues.lock();
        let entry = queues.by_folder.get(folder_of(name))?.iter().rfind(|entry| entry.name == name)?;
        Some((entry.content.clone(), entry.size))
    }

    fn enqueue(self: &Arc<Self>, entry: Entry) {
        let folder = folder_of(&entry.name).to_owned();
        let mut queues = self.queues.lock();
        queues.bytes += entry.cost();
        queues.bytes_in_memory += entry.bytes_in_memory();
        let has_task = queues.by_folder.contains_key(&folder);
        let queue = queues.by_folder.entry(folder.clone()).or_default();
        let replaced =
            queue.iter().rposition(|earlier| earlier.name == entry.name).and_then(|index| queue.remove(index));
        queue.push_back(entry);
        replaced.into_iter().for_each(|replaced| self.discard(&mut queues, replaced));
        if !has_task {
            let spool = self.clone();
            self.thread.spawn_fn(move || drop(task::spawn(spool.upload(folder))));
        }
    }

    fn discard(&self, queues: &mut Queues, entry: Entry) {
        queues.bytes -= entry.cost();
        queues.bytes_in_memory -= entry.bytes_in_memory();
        if let Content::OnDisk(path) = entry.content {
            self.thread.spawn(async move { drop(tokio::fs::remove_file(path).await) });
        }
    }

    async fn upload(self: Arc<Self>, folder: String) {
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        while let Some(entry) = self.first_or_close(&folder) {
            if let Err(error) = self.store(&entry).await {
                self.retries.inc();
                weir_core::throttled!(warn, %error, "the bucket did not take a file; it is sent again");
                sleep(backoff.pause()).await;
                continue;
            }
            backoff.reset();
            let mut queues = self.queues.lock();
            let queue = queues.by_folder.get_mut(&folder);
            let stored = queue.and_then(|queue| queue.pop_front_if(|first| first.number == entry.number));
            stored.into_iter().for_each(|stored| self.discard(&mut queues, stored));
        }
    }

    fn first_or_close(&self, folder: &str) -> Option<Entry> {
        let mut queues = self.queues.lock();
        let first = queues.by_folder.get(folder)?.front().cloned();
        if first.is_none() {
            queues.by_folder.remove(folder);
        }
        first
    }

    async fn store(&self, entry: &Entry) -> io::Result<()> {
        let _turn = self.uploads.acquire().await;
        match entry.content.clone().read().await? {
            Some(data) => self.bucket.put(&entry.name, data).await,
            None => {
                if matches!(entry.content, Content::Deletion) {
                    // A failure only leaves an unused file, and a key that may not delete must not hold up the rest.
                    let _ = self.bucket.delete(&entry.name).await;
                }
                Ok(())
            }
        }
    }
}

impl Content {
    /// `None` if it has been stored or replaced meanwhile.
    pub async fn read(self) -> io::Result<Option<Bytes>> {
        match self {
            Self::OnDisk(path) => match tokio::fs::read(path).await.map(Bytes::from) {
                Ok(file) => Ok(read_spool_entry(&file).map(|(_, data)| file.slice_ref(data))),
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                Err(error) => Err(error),
            },
            Self::InMemory(data) => Ok(Some(data)),
            Self::Deletion => Ok(None),
        }
    }
}

impl Entry {
    fn cost(&self) -> usize {
        self.size.max(BLOCK)
    }

    fn bytes_in_memory(&self) -> usize {
        if matches!(self.content, Content::InMemory(_)) { self.size } else { 0 }
    }
}

/// Processes may share a data folder, so each takes the first spool in it that is free.
fn lock_folder(data_dir: &Path) -> io::Result<(PathBuf, File)> {
    for number in 0..MAX_PROCESSES {
        let folder = data_dir.join(format!(".spool/{number}"));
        fs::create_dir_all(&folder)?;
        let lock = File::create(folder.join("lock"))?;
        if lock.try_lock().is_ok() {
            return Ok((folder, lock));
        }
    }
    Err(io::ErrorKind::ResourceBusy.into())
}

fn read_entry(path: PathBuf) -> Option<Entry> {
    let file_name = path.file_name()?.to_str()?;
    if file_name.starts_with('.') {
        // It was being written when its process died.
        let _ = fs::remove_file(&path);
    }
    let number = file_name.parse().ok()?;
    let file = File::open(&path).ok()?;
    let size = file.metadata().ok()?.len() as usize;
    let mut start = Vec::new();
    file.take(BLOCK as u64).read_to_end(&mut start).ok()?;
    let name = read_spool_entry(&start)?.0.to_owned();
    Some(Entry { number, size: size.saturating_sub(name.len() + 1), name, content: Content::OnDisk(path) })
}
