//! The HLS face. It has no sessions: a node keeps a shelf of segments for each stream that is being asked for.

mod shelf;

use std::{
    collections::HashMap,
    io,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncWriteExt, Interest},
    net::TcpStream,
    time::timeout,
};
use weir_protocol::{StreamId, auth::PlayGrant, hls::SegmentName, ownership::Ending};

use self::shelf::{Listing, Shelf};
use crate::{
    Node,
    feed::{Item, Spooled, is_worth_spooling},
};

/// Another node may list a segment a moment before this one has it.
const SEGMENT_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Shelves(Mutex<HashMap<StreamId, Arc<Shelf>>>);

#[derive(Debug, Clone, thiserror::Error)]
pub enum Unavailable {
    #[error("{0}")]
    Stream(Ending),
    #[error("the stream has no segment yet")]
    Early,
    #[error("the stream has no such segment")]
    Segment,
    #[error("{0}")]
    Unplayable(Arc<str>),
}

pub struct Segment {
    name: SegmentName,
    pub data: Bytes,
    requests: AtomicUsize,
    spooled: OnceLock<Option<Spooled>>,
    /// Pays for the data.
    item: Arc<Item>,
}

impl Node {
    pub async fn hls_playlist(self: &Arc<Self>, grant: PlayGrant) -> Result<Bytes, Unavailable> {
        let patience = 2 * self.settings.hls_target_duration + Duration::from_secs(2);
        let find = |listing: &Listing| listing.playlist.clone().map(Ok);
        self.ask_shelf(grant, patience, find).await.unwrap_or(Err(Unavailable::Early))
    }

    pub async fn hls_segment(
        self: &Arc<Self>,
        grant: PlayGrant,
        name: SegmentName,
    ) -> Result<Arc<Segment>, Unavailable> {
        let find = |listing: &Listing| {
            let order = |name: SegmentName| (name.epoch, name.sequence);
            let is_past =
                listing.is_over || listing.segments.back().is_some_and(|newest| order(newest.name) >= order(name));
            let found = listing.segments.iter().rfind(|segment| segment.name == name);
            (found.is_some() || is_past).then(|| found.cloned().ok_or(Unavailable::Segment))
        };
        let segment = self.ask_shelf(grant, SEGMENT_WAIT, find).await.unwrap_or(Err(Unavailable::Segment))?;
        self.metrics.sent_to_viewers.inc_by(segment.data.len() as u64);
        Ok(segment)
    }

    /// `None` if the shelf has no answer in time.
    async fn ask_shelf<T>(
        self: &Arc<Self>,
        grant: PlayGrant,
        patience: Duration,
        find: impl Fn(&Listing) -> Option<Result<T, Unavailable>>,
    ) -> Option<Result<T, Unavailable>> {
        self.metrics.hls_requests.inc();
        let mut listing = {
            let mut shelves = self.shelves.0.lock();
            let shelf = shelves.entry(grant.stream().clone()).or_insert_with(|| Shelf::stock(self, grant));
            shelf.ask()
        };
        let answer = |listing: &Listing| find(listing).or_else(|| listing.refusal.clone().map(Err));
        if let Some(answer) = answer(&listing.borrow()) {
            return Some(answer);
        }
        answer(&*timeout(patience, listing.wait_for(|listing| answer(listing).is_some())).await.ok()?.ok()?)
    }
}

impl Segment {
    /// Once a segment has proved popular, the kernel is handed its pages and not a copy.
    pub async fn send(&self, node: &Node, socket: &mut TcpStream) -> io::Result<()> {
        let _busy = node.sockets.guard();
        let is_popular = is_worth_spooling(self.data.len(), self.requests.fetch_add(1, Relaxed));
        let spool = || node.storage.spool([&[], &self.data]);
        let Some(spooled) = is_popular.then(|| self.spooled.get_or_init(spool).as_ref()).flatten() else {
            return socket.write_all(&self.data).await;
        };
        let mut sent = 0;
        while sent < self.data.len() {
            match socket.async_io(Interest::WRITABLE, || spooled.send(&*socket, sent)).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                more => sent += more,
            }
        }
        Ok(())
    }
}
