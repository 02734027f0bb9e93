//! The recordings of the whole cluster: in the bucket, or in the folders of all nodes.

use std::{
    io,
    ops::Range,
    sync::{Arc, Weak, atomic::AtomicU64},
    time::Duration,
};

use actix::ArbiterHandle;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use weir_cluster::Member;
use weir_core::{
    agreement::Agreement,
    cache::Cache,
    clock,
    context::NodeContext,
    http::Problem,
    peers::{Blob, Peers, Question},
    sites::Sites,
    task,
};
use weir_media::Micros;
use weir_protocol::{
    Instance,
    recordings::{Clip, Coding, Head, Part, RecordingId, Segment, Show, read_publish_playlist},
};

use super::{
    catalog::{CONCURRENT_READS, Catalog},
    export::Export,
    folders::Folders,
    peer::Delete,
    query::{Found, Query},
};
use crate::store::{FileBudget, FileSizes, Finder, ReadFile, Store};

pub(super) const SHOW_LIFETIME: Duration = Duration::from_secs(1);
const PAGE_LIFETIME: Duration = Duration::from_secs(60);
const MAX_PAGES: usize = 2048;
const EXPORT_LIFETIME: Duration = Duration::from_secs(60);
pub(super) const MAX_OPEN: usize = 1024;
/// A part that has not been written for this long after the longest break has lost its writer for good.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

pub struct Recordings {
    pub(super) store: Store,
    pub(super) catalog: Catalog,
    pub(super) peers: Peers,
    pub(super) sites: Sites,
    pub(super) finder: Finder,
    pub(super) folders: Folders,
    pub(super) agreement: Agreement,
    /// The recordings that this node is writing.
    pub(super) written: Mutex<Vec<Weak<RecordingId>>>,
    pub(super) me: Instance,
    pub(super) budget: FileBudget,
    /// Reads for those who block.
    pub(super) thread: ArbiterHandle,
    pub(super) exports: Cache<(RecordingId, Clip), Arc<Export>>,
    /// Raising it makes this node's recorders close their parts, so that those can be deleted.
    pub(super) rotations: AtomicU64,
    /// By the checksums of the tracks' init segments, and the number of subtitles.
    pub(super) codings: Cache<(RecordingId, [Vec<u32>; 2], u8), Coding>,
    shows: Cache<RecordingId, Arc<Show>>,
    pages: Cache<(String, u64), Arc<[Segment]>>,
    max_break: Duration,
}

/// How much of each segment's entry is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Detail {
    /// The pages stay in memory for a while, since a playlist is written again and again.
    Playlist,
    /// Only its times and its file, from the same pages.
    File,
    /// The same without keeping the pages, so that a long export takes little beside its index.
    Export,
}

/// A segment, and where it is.
#[derive(Clone)]
pub(super) struct Located {
    pub head: Arc<Head>,
    pub holder: Option<Instance>,
    pub segment: Segment,
    /// On the recording's clock.
    pub offset: Micros,
}

impl Recordings {
    pub fn start(node: &NodeContext, store: Store) -> Arc<Self> {
        let recordings = Arc::new(Self {
            catalog: Catalog::start(store.clone()),
            peers: node.peers.clone(),
            sites: node.sites.clone(),
            finder: Finder::new(node),
            folders: Folders::start(node),
            agreement: node.agreement.clone(),
            written: Mutex::default(),
            me: node.instance,
            budget: store.budget(node.budget()),
            store,
            thread: node.workers.next().clone(),
            exports: Cache::start(EXPORT_LIFETIME, MAX_OPEN),
            rotations: AtomicU64::new(0),
            codings: Cache::start(PAGE_LIFETIME, MAX_OPEN),
            shows: Cache::start(SHOW_LIFETIME, MAX_OPEN),
            pages: Cache::start(PAGE_LIFETIME, MAX_PAGES),
            max_break: node.settings.recording_max_break,
        });
        node.peers
            .answer(&recordings, async |own, query: Query| own.held_here(&query).await.map_err(Problem::unreadable));
        node.peers.answer(&recordings, async |own, Delete(id)| own.delete_here(&id).await.map_err(Problem::unreadable));
        node.peers.answer(&recordings, async |own, FileSizes(names)| {
            Self::sizes_in(&own.store.folder(), &names).await.map_err(Problem::unreadable)
        });
        node.peers.answer(&recordings, async |own, ReadFile(name, range)| {
            // A node with other storage asks for the recordings that this one has listed.
            let read = match own.read_from(&own.store.folder(), name.clone(), range.clone()).await {
                Err(_) if !own.store.is_local() => own.read_from(&own.store, name, range).await,
                read => read,
            };
            read.map(Blob).map_err(Problem::unreadable)
        });
        let tended = recordings.clone();
        recordings.thread.spawn_fn(|| drop(task::spawn(tended.tend_folder())));
        recordings
    }

    pub fn is_finished(&self, show: &Show) -> bool {
        show.newest.is_last || self.is_abandoned(&show.newest)
    }

    pub(super) fn forget_cached(&self, id: &RecordingId) {
        self.shows.retain(|cached, _| cached != id);
        self.exports.retain(|(cached, _), _| cached != id);
    }

    pub(super) fn is_abandoned(&self, head: &Head) -> bool {
        clock::unix_millis() > head.received_at.saturating_add((self.max_break + ABANDONED_AFTER).as_millis() as u64)
    }

    /// For a client, who may ask for any id.
    pub(super) async fn show(&self, id: &RecordingId) -> io::Result<Arc<Show>> {
        let query = Query { id: Some(id.clone()), ..Query::default() };
        let search = async {
            let Found { mut items, unreachable } = self.find(&query).await?;
            match items.pop().and_then(|(_, show)| show) {
                None if !unreachable.is_empty() || !self.folders.are_known() => {
                    Err(io::ErrorKind::HostUnreachable.into())
                }
                show => Ok(show),
            }
        };
        let find = async {
            self.finder.search(&id.to_string(), search).await?.map(Arc::new).ok_or(io::ErrorKind::NotFound.into())
        };
        self.shows.get(id.clone(), find).await
    }

    /// Those that count, and that can be decoded after the ones before them.
    pub(super) async fn segments(&self, parts: &[Part], detail: Detail) -> io::Result<Vec<Located>> {
        let pages = parts.iter().flat_map(|part| (0..=part.head.pages).map(move |page| (part, page)));
        let read = async |(part, page)| self.page(part, page, detail).await.map(|segments| (part, page, segments));
        let mut pages = stream::iter(pages).map(read).buffered(CONCURRENT_READS);
        let mut located = Vec::<Located>::new();
        let mut end = 0;
        while let Some((part, page, segments)) = pages.try_next().await? {
            if page == 0 {
                end = part.offset;
            }
            for segment in segments.iter().filter(|segment| part.accepts(segment)) {
                let offset = end;
                end = end.saturating_add(segment.duration);
                if !segment.is_dependent || located.last().is_some_and(|last| segment.follows(&last.segment)) {
                    let segment = match detail {
                        Detail::Playlist => segment.clone(),
                        Detail::File | Detail::Export => {
                            Segment { inits: Default::default(), cuts: Vec::new(), marks: None, ..*segment }
                        }
                    };
                    located.push(Located { head: part.head.clone(), holder: part.holder, segment, offset });
                }
            }
        }
        Ok(located)
    }

    /// It is charged to the memory budget.
    pub(super) async fn read(
        &self,
        holder: Option<Instance>,
        name: String,
        range: Option<Range<u64>>,
    ) -> io::Result<Bytes> {
        self.read_within(&self.budget, holder, name, range).await
    }

    pub(super) async fn read_within(
        &self,
        budget: &FileBudget,
        holder: Option<Instance>,
        name: String,
        range: Option<Range<u64>>,
    ) -> io::Result<Bytes> {
        let Some(holder) = holder else { return Self::load(budget, &self.store, name, range).await };
        budget.hold(self.peers.ask(holder, &ReadFile(name, range)).await?.0)
    }

    /// For another node, whose client may be in the middle of a download.
    async fn read_from(&self, store: &Store, name: String, range: Option<Range<u64>>) -> io::Result<Bytes> {
        Self::load(&self.budget.overdrawing(), store, name, range).await
    }

    async fn load(budget: &FileBudget, store: &Store, name: String, range: Option<Range<u64>>) -> io::Result<Bytes> {
        let mut charge = budget.charge();
        let found = match range {
            Some(range) => {
                charge.resize(range.end.saturating_sub(range.start).min(u32::MAX.into()) as usize)?;
                store.get_range(name, range).await?
            }
            None => store.get(name, &mut |size| charge.resize(size)).await?,
        };
        Ok(charge.attach_to(found.ok_or(io::ErrorKind::NotFound)?))
    }

    pub(super) async fn sizes_in(store: &Store, names: &[String]) -> io::Result<Vec<Option<u64>>> {
        stream::iter(names).map(|name| store.size(name.clone())).buffered(CONCURRENT_READS).try_collect().await
    }

    pub(super) async fn ask_others<Q: Question>(
        &self,
        is_asked: impl Fn(&Member) -> bool,
        question: &Q,
    ) -> Found<(Instance, Q::Answer)> {
        let answers = self.peers.ask_those(|node| node.instance != self.me && is_asked(node), question).await;
        let (answers, unreachable) = answers.into_parts();
        Found { items: answers.into_iter().map(|(node, answer)| (node.instance, answer)).collect(), unreachable }
    }

    /// The one after the last is the head's own list.
    async fn page(&self, part: &Part, page: u32, detail: Detail) -> io::Result<Arc<[Segment]>> {
        let head = &part.head;
        if page == head.pages {
            return Ok(head.newest.as_slice().into());
        }
        let read = async {
            let file = match self.read(part.holder, head.page_file(page), None).await {
                // It was left out for a full disk, or is being deleted.
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Arc::default()),
                file => file?,
            };
            Ok(match head.playlist {
                Some(_) => read_publish_playlist(&String::from_utf8_lossy(&file), head.part.fence, head.dates.0).into(),
                None => serde_json::from_slice::<Vec<Segment>>(&file)?.into(),
            })
        };
        if detail == Detail::Export {
            return read.await;
        }
        // An encoder's playlist grows.
        let version = head.playlist.as_ref().map_or(0, |_| head.duration.unsigned_abs());
        self.pages.get((head.page_file(page), version), read).await
    }
}
