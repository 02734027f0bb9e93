//! Streams: how a face publishes to one or watches one, whatever node its source is on.

mod actor;
mod admission;
mod arrivals;
mod publisher;

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use actix::{Actor, Addr, Handler, Message};
pub use arrivals::Arrivals;
use parking_lot::Mutex;
pub use publisher::Publisher;
use tokio::sync::oneshot;
use weir_protocol::{
    Epoch, Instance, Record, SourceState, StreamId,
    auth::{PlayGrant, PublishGrant},
    ownership::{Ending, Eviction, Role},
};

use self::actor::{Join, News, Publish};
pub(crate) use self::actor::{LinkEvent, LinkNews, StreamActor};
use crate::{
    Node,
    feed::{Cursor, Feed, Reader, Snapshot, SourceInfo, Start},
};

#[derive(Debug, Clone, Copy)]
pub struct Wish {
    pub reader: Reader,
    pub start: Start,
    /// Only if the source is on this node.
    pub only_source: bool,
    /// Set if the viewer is a node with this one as its fixed upstream.
    pub edge: Option<Instance>,
}

impl Wish {
    pub fn is_from_node(self) -> bool {
        matches!(self.reader, Reader::Relay(_)) || self.edge.is_some()
    }
}

pub enum Joined {
    Watching(Cursor, SourceInfo),
    Ended(Ending),
    /// For a relay: the stream has this newer source.
    Source(Epoch),
    /// For a relay: ask this node instead.
    Redirect(Instance),
}

struct Entry {
    actor: Addr<StreamActor>,
    feed: Arc<Feed>,
}

/// The streams that are on this node, or are being looked for.
#[derive(Default)]
pub struct Streams {
    entries: Mutex<BTreeMap<StreamId, Entry>>,
    pub arrivals: Arrivals,
}

impl Streams {
    /// Visits the streams after `after` in order, until `visit` returns false.
    pub fn scan(&self, after: Option<&str>, mut visit: impl FnMut(&StreamId, Snapshot) -> bool) {
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let feeds: Vec<_> =
            self.entries.lock().range::<str, _>(range).map(|(id, entry)| (id.clone(), entry.feed.clone())).collect();
        let snapshots = feeds.iter().map(|(id, feed)| (id, feed.snapshot()));
        snapshots.filter(|(_, snapshot)| snapshot.role != Role::Vacant).all(|(id, snapshot)| visit(id, snapshot));
    }

    /// How many have their source here, and how many are relayed.
    pub fn count(&self) -> (usize, usize) {
        let mut sources = 0;
        let mut relayed = 0;
        self.scan(None, |_, snapshot| {
            *(if snapshot.role.is_local() { &mut sources } else { &mut relayed }) += 1;
            true
        });
        (sources, relayed)
    }

    pub(crate) fn is_known(&self, id: &StreamId) -> bool {
        self.entries.lock().get(id).is_some_and(|entry| entry.feed.snapshot().role != Role::Vacant)
    }

    /// Returns whether the stream is on this node.
    pub fn terminate(&self, id: &StreamId) -> bool {
        self.tell(id, News::Terminate)
    }

    pub fn observe(&self, id: &StreamId, record: Record) {
        self.tell(id, News::Record(record));
        if record.state == SourceState::Live {
            self.arrivals.announce(id);
        }
    }

    /// Announcements may have been missed.
    pub fn resync(&self) {
        self.entries.lock().values().for_each(|entry| entry.actor.do_send(News::Resync));
        self.arrivals.announce_all();
    }

    fn tell(&self, id: &StreamId, news: News) -> bool {
        self.entries.lock().get(id).map(|entry| entry.actor.do_send(news)).is_some()
    }
}

impl Node {
    pub async fn publish(self: Arc<Self>, grant: PublishGrant) -> Result<Publisher, Eviction> {
        self.request(grant.stream(), |reply| Publish { reply }).await
    }

    pub async fn watch(self: Arc<Self>, grant: PlayGrant, wish: Wish) -> Joined {
        self.request(grant.stream(), |reply| Join { wish, reply }).await
    }

    /// An actor that stops leaves the list first, so a request that it drops finds a new one.
    async fn request<T, M>(self: &Arc<Self>, id: &StreamId, message: impl Fn(oneshot::Sender<T>) -> M) -> T
    where
        M: Message<Result = ()> + Send + 'static,
        StreamActor: Handler<M>,
    {
        loop {
            let (reply, answer) = oneshot::channel();
            self.stream_actor(id).do_send(message(reply));
            match answer.await {
                Ok(answer) => return answer,
                Err(_) => tokio::task::yield_now().await,
            }
        }
    }

    fn stream_actor(self: &Arc<Self>, id: &StreamId) -> Addr<StreamActor> {
        let mut streams = self.streams.entries.lock();
        let entry = streams.entry(id.clone()).or_insert_with(|| {
            let feed = Feed::new(&self.storage);
            let node = self.clone();
            let id = id.clone();
            let actor_feed = feed.clone();
            Entry {
                actor: StreamActor::start_in_arbiter(&self.workers.control, |_| StreamActor::new(node, id, actor_feed)),
                feed,
            }
        });
        entry.actor.clone()
    }
}
