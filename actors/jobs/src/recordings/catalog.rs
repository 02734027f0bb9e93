//! Finds the heads of recordings in one storage: this node's folder, or the bucket.

use std::{
    collections::{BTreeMap, BTreeSet},
    future::ready,
    io,
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use weir_core::cache::Cache;
use weir_media::MILLISECOND;
use weir_protocol::recordings::{Head, Purpose, RecordingId};

use super::{publishes::Publishes, query::Query};
use crate::store::{Pick, Store};

pub(super) const CONCURRENT_READS: usize = 32;
const CONCURRENT_RECORDINGS: usize = 8;
const CACHE_LIFETIME: Duration = Duration::from_secs(600);
const MAX_CACHED: usize = 100_000;
const MAX_DAMAGED: usize = 1000;

pub(super) struct Catalog {
    store: Store,
    closed: Cache<String, Arc<Head>>,
    /// The names of the heads that could not be made sense of, when they were last read.
    damaged: Mutex<BTreeSet<String>>,
    pub publishes: Publishes,
}

impl Catalog {
    pub fn start(store: Store) -> Self {
        Self {
            closed: Cache::start(CACHE_LIFETIME, MAX_CACHED),
            damaged: Mutex::default(),
            publishes: Publishes::start(store.clone()),
            store,
        }
    }

    /// In the query's order.
    pub async fn heads(&self, query: &Query) -> io::Result<Vec<Arc<Head>>> {
        // One that was damaged may have been deleted or mended since.
        let damaged = self.damaged.lock().clone();
        for name in damaged {
            self.head(name).await?;
        }
        if query.is_newest_first || query.search.is_some() {
            return Box::pin(self.sorted_heads(query)).await;
        }
        let is_publish = |id: &Option<RecordingId>| matches!(id, Some(RecordingId::Publish(_)));
        let names =
            if is_publish(&query.id) || is_publish(&query.after) { Vec::new() } else { self.names(query).await? };
        let mut heads = self.read(names).await?;
        let shows = heads.chunk_by(|a, b| a.recording == b.recording).count();
        let room = query.limit.unwrap_or(usize::MAX).saturating_sub(shows);
        if query.purpose == Purpose::Recording && query.newest_parts.is_none() && room > 0 {
            heads.extend(self.publishes.heads(query, room).await?);
        }
        Ok(heads)
    }

    async fn read(&self, names: Vec<String>) -> io::Result<Vec<Arc<Head>>> {
        let heads = stream::iter(names).map(|name| self.head(name)).buffered(CONCURRENT_READS);
        Ok(heads.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
    }

    /// It lists the whole index, and reads only the heads that it returns, and one of each stream for a search.
    async fn sorted_heads(&self, query: &Query) -> io::Result<Vec<Arc<Head>>> {
        let mut names = self.names(&Query { after: None, limit: None, ..query.clone() }).await?;
        if query.search.is_some() {
            let folder = |name: &str| name.rsplit_once('/').map(|(folder, _)| folder.to_owned());
            let oldest = names.chunk_by(|a, b| folder(a) == folder(b)).map(|of_stream| of_stream[0].clone()).collect();
            let others = self.read(oldest).await?.into_iter().filter(|head| !query.takes_name(head.stream.as_str()));
            let others: BTreeSet<_> = others.map(|head| folder(&head.file())).collect();
            names.retain(|name| !others.contains(&folder(name)));
        }
        let mut sorted = BTreeMap::new();
        for (id, name) in names.into_iter().filter_map(|name| Some((RecordingId::of_head_file(&name)?, name))) {
            sorted.entry(query.place(&id)).or_insert((id, Vec::new())).1.push(name);
        }
        for id in self.publishes.ids(query).await? {
            sorted.insert(query.place(&id), (id, Vec::new()));
        }
        let after = query.after.as_ref().map(|id| query.place(id));
        let later = sorted.into_iter().filter(|(place, _)| Some(place) > after.as_ref());
        let read = async |(_, (id, names))| match id {
            RecordingId::Publish(publish) => self.publishes.cached(publish).await,
            RecordingId::Show { .. } => self.read(names).await,
        };
        let is_wanted = |first: &Arc<Head>| {
            let is_in_time = first.playlist.is_none() || query.takes_start((first.dates.0 / MILLISECOND) as u64);
            is_in_time && query.takes_name(first.stream.as_str())
        };
        let found = stream::iter(later).map(read).buffered(CONCURRENT_RECORDINGS);
        let found = found.try_filter(|heads| ready(heads.first().is_some_and(is_wanted)));
        found.take(query.limit.unwrap_or(usize::MAX)).try_concat().await
    }

    /// `None` if it is gone, or cannot be made sense of.
    pub async fn head(&self, name: String) -> io::Result<Option<Arc<Head>>> {
        // What is not to be kept leaves the cache as an error.
        let read = async {
            let file = self.store.get(name.clone(), &mut |_| Ok(())).await.map_err(Err)?;
            let head = file.as_ref().and_then(|file| serde_json::from_slice::<Head>(file).ok());
            let head = head.filter(|head| head.file() == name && head.playlist.is_none());
            self.note_damage(&name, file.is_some() && head.is_none());
            match head.map(Arc::new) {
                Some(head) if head.is_closed => Ok(head),
                open => Err(Ok(open)),
            }
        };
        self.closed.get(name.clone(), read).await.map(Some).or_else(|uncached| uncached)
    }

    /// The recordings that the query may be for, and that have a damaged head. Call [`Catalog::heads`] first.
    pub fn damaged(&self, query: &Query) -> Vec<RecordingId> {
        let prefix = format!("{}/{}", query.purpose.index_folder(), query.index_prefix());
        let names = self.damaged.lock();
        names
            .iter()
            .filter(|name| name.starts_with(&prefix))
            .filter_map(|name| RecordingId::of_head_file(name))
            .collect()
    }

    /// For a recording whose other parts are deleted.
    pub async fn remove_damaged(&self, id: &RecordingId) -> io::Result<()> {
        let prefix = format!("{}/{}", Purpose::Recording.index_folder(), id.index_prefix());
        let names = Vec::from_iter(self.damaged.lock().iter().filter(|name| name.starts_with(&prefix)).cloned());
        for name in names {
            self.store.remove_folder(&format!("{}/{id}", Purpose::Recording.folder())).await?;
            self.store.remove(name.clone()).await?;
            self.note_damage(&name, false);
        }
        Ok(())
    }

    fn note_damage(&self, name: &str, is_damaged: bool) {
        let mut damaged = self.damaged.lock();
        if !is_damaged {
            damaged.remove(name);
        } else if damaged.len() < MAX_DAMAGED && damaged.insert(name.into()) {
            tracing::error!(
                file = name,
                "a recording's index is damaged; delete the file to play the rest without that part"
            );
        }
    }

    /// The files go first, so that none is left that no head names.
    pub async fn remove(&self, head: &Head) -> io::Result<()> {
        if let RecordingId::Publish(publish) = &head.recording {
            self.store.remove_folder(&format!("hls/{publish}")).await?;
        } else {
            // The head may have been read from the spool. What still waits there would come after the deletion, and stay.
            if !self.store.flush_file(&head.file()).await {
                return Err(io::Error::other("the bucket has not taken all of the recording yet"));
            }
            self.store.remove_folder(&head.folder()).await?;
            self.store.remove(head.file()).await?;
        }
        self.store.note_index_change();
        Ok(())
    }

    async fn names(&self, query: &Query) -> io::Result<Vec<String>> {
        let folder = query.purpose.index_folder();
        let prefix = query.index_prefix();
        // A dot sorts after the dash that follows an id.
        let after = query.after.as_ref().map(|id| id.index_prefix() + ".").unwrap_or_default().max(prefix.clone());
        // Some servers pass over the folder that a listing is to start after, so a stream's is listed by itself.
        let (listed, after) = match prefix.split('/').next().filter(|digest| !digest.is_empty()) {
            Some(digest) => match after.strip_prefix(digest) {
                Some(rest) => (format!("{folder}/{digest}"), rest.trim_start_matches('/')),
                None => return Ok(Vec::new()),
            },
            None => (folder.clone(), after.as_str()),
        };
        let prefix = format!("{folder}/{prefix}");
        let names = Arc::new(Mutex::new(Vec::new()));
        let taken = names.clone();
        let wanted = query.clone();
        let mut last = None;
        let mut count = 0;
        // Only the names are needed, so they are taken here, and no file is looked at.
        let pick = move |name: &str| {
            let id = RecordingId::of_head_file(name);
            match id {
                _ if !name.starts_with(&prefix) => return Pick::Stop,
                Some(RecordingId::Show { unix_millis, .. }) if wanted.takes_start(unix_millis) => {}
                _ => return Pick::Skip,
            }
            count += usize::from(id != last);
            last = id;
            if wanted.limit.is_some_and(|limit| count > limit) {
                return Pick::Stop;
            }
            taken.lock().push(name.to_owned());
            Pick::Skip
        };
        self.store.list(&listed, after, pick).await?;
        let mut names = names.lock();
        let older = query.newest_parts.map_or(0, |newest| names.len().saturating_sub(newest));
        Ok(names.split_off(older))
    }
}
