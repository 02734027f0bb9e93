//! The streams that are on this node, or are being looked for.

use std::{ops::Bound, sync::Arc};

use actix::{Actor, Recipient};
use tokio::sync::{Notify, oneshot};
use weir_protocol::{
    Lookup, Record, SourceState, StreamId,
    ownership::{Ending, Eviction, Link, Role},
    rules::{Policy, Terms},
};

use super::{
    actor::StreamActor,
    backups::{BackupOf, BackupState, Backups},
    messages::{Join, JoinOptions, Joined, StreamMessage},
    source_watch::SourceWatch,
    table::{Entry, Table},
    writer::SourceWriter,
};
use crate::{
    context::NodeContext,
    feed::{Feed, Snapshot},
    relay::TailOf,
    strays,
};

/// An actor drops a request when it stops, which is rare. One that drops it this often is failing on it.
const MAX_TRIES: usize = 16;

/// Who publishes a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    Nobody,
    Backup,
    Publisher,
}

#[derive(Clone)]
pub struct Streams {
    node: Arc<NodeContext>,
    table: Arc<Table>,
}

impl Streams {
    pub fn new(node: Arc<NodeContext>) -> Self {
        let table = Arc::<Table>::default();
        let target = node.settings.hls_target_micros();
        node.peers.answer(&table, move |table, TailOf(id)| async move {
            let feed = table.entries.lock().get(&id).map(|entry| entry.feed.clone());
            Ok(feed.and_then(|feed| feed.tail(target)).or_else(|| table.ended_tail(&id)))
        });
        node.peers.answer(&table, async |table, BackupOf(id)| Ok(table.backups.state(&id)));
        super::insert::answer(&node.peers, &table);
        Self { node, table }
    }

    /// Visits the streams after `after` in order, until `visit` returns false.
    pub fn scan(&self, after: Option<&str>, mut visit: impl FnMut(&StreamId, Snapshot) -> bool) {
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let entries = self.table.entries.lock();
        let feeds: Vec<_> =
            entries.range::<str, _>(range).map(|(id, entry)| (id.clone(), entry.feed.clone())).collect();
        drop(entries);
        let snapshots = feeds.iter().map(|(id, feed)| (id, feed.snapshot()));
        snapshots.filter(|(_, snapshot)| snapshot.role != Role::Vacant).all(|(id, snapshot)| visit(id, snapshot));
    }

    /// `None` if the stream is not on this node.
    pub fn snapshot(&self, id: &StreamId) -> Option<Snapshot> {
        let feed = self.table.entries.lock().get(id).map(|entry| entry.feed.clone());
        feed.map(|feed| feed.snapshot()).filter(|snapshot| snapshot.role != Role::Vacant)
    }

    /// Whether a viewer or another node reads the stream or its renditions here, or a viewer waits for it.
    pub fn is_wanted(&self, id: &StreamId) -> bool {
        let is_read = |id: &StreamId| self.snapshot(id).is_some_and(|stream| stream.has_audience);
        self.table.watches.has_audience(id) || is_read(id) || [id.ladder(), id.realtime()].iter().flatten().any(is_read)
    }

    /// It is told when a viewer begins to wait for a source that is pulled on demand.
    pub fn demand(&self) -> &Notify {
        &self.table.demand
    }

    pub fn backups(&self) -> &Backups {
        &self.table.backups
    }

    /// What happens to a stream: the rules, under the terms of its source if that is on this node or relayed here.
    pub fn policy(&self, id: &StreamId) -> Policy {
        let feed = self.table.entries.lock().get(id).map(|entry| entry.feed.clone());
        self.node.rules.policy(id).under(feed.and_then(|feed| feed.current_terms()).as_deref())
    }

    /// Why tracks of a stream do not reach its viewers.
    pub fn left_out(&self, id: &StreamId) -> Vec<String> {
        let feed = self.table.entries.lock().get(id).map(|entry| entry.feed.clone());
        feed.map(|feed| feed.left_out()).unwrap_or_default()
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

    pub fn is_source(&self, id: &StreamId) -> bool {
        let feed = self.table.entries.lock().get(id).map(|entry| entry.feed.clone());
        feed.is_some_and(|feed| feed.role().is_local())
    }

    /// Returns whether the stream is on this node.
    pub fn terminate(&self, id: &StreamId) -> bool {
        self.send(id, StreamMessage::Terminate)
    }

    pub fn observe(&self, id: &StreamId, record: Record) {
        self.send(id, StreamMessage::Record(record));
        if record.state == SourceState::Live {
            self.table.watches.announce(id);
        }
    }

    pub fn observe_abroad(&self, id: &StreamId, record: Record) {
        self.send(id, StreamMessage::Abroad(record));
        if record.state == SourceState::Live {
            self.table.watches.announce(id);
        }
    }

    /// Announcements may have been missed.
    pub fn resync(&self) {
        self.table.entries.lock().values().for_each(|entry| entry.actor.do_send(StreamMessage::Resync));
        self.table.watches.announce_all();
    }

    pub(crate) fn watch_source(&self, id: &StreamId, is_audience: bool) -> SourceWatch {
        self.table.watches.watch(id, is_audience)
    }

    /// Whether a publisher is known to be on the stream, on any node.
    pub(crate) async fn has_publisher(&self, id: &StreamId) -> bool {
        let feed = self.table.entries.lock().get(id).map(|entry| entry.feed.clone());
        match feed.map(|feed| feed.role()) {
            Some(Role::Source { .. }) => true,
            Some(Role::Adopting { .. } | Role::Relay { link: Link::Down { .. }, .. }) => false,
            role => match strays::lookup(&self.node, id).await {
                Lookup::Found(record) => record.state == SourceState::Live && record.epoch.node != self.node.instance,
                Lookup::Missing => false,
                Lookup::Unavailable => matches!(role, Some(Role::Relay { epoch: Some(_), link: Link::Up })),
            },
        }
    }

    /// A node that does not answer holds nothing.
    pub(crate) async fn holder(&self, id: &StreamId) -> Holder {
        let state = match self.snapshot(id).map(|snapshot| snapshot.role) {
            Some(Role::Source { .. } | Role::Adopting { .. }) => Some(self.backups().state(id)),
            _ if self.backups().state(id) == BackupState::OnAir => Some(BackupState::OnAir),
            _ => match strays::lookup(&self.node, id).await {
                Lookup::Found(Record { epoch, state: SourceState::Live }) if epoch.node != self.node.instance => {
                    self.node.peers.ask(epoch.node, &BackupOf(id.clone())).await.ok()
                }
                _ => None,
            },
        };
        match state {
            Some(BackupState::OnAir) => Holder::Backup,
            Some(_) => Holder::Publisher,
            None => Holder::Nobody,
        }
    }

    pub(crate) fn node(&self) -> &NodeContext {
        &self.node
    }

    pub(crate) async fn publish(&self, id: &StreamId, terms: Option<&Arc<Terms>>) -> Result<SourceWriter, Eviction> {
        self.request(id, |reply| StreamMessage::Publish(terms.cloned(), reply)).await.unwrap_or(Err(Eviction::Failed))
    }

    pub(crate) async fn join(&self, id: &StreamId, options: JoinOptions) -> Joined {
        let joined = self.request(id, |reply| StreamMessage::Join(Join { options, reply })).await;
        joined.unwrap_or(Joined::Ended(Ending::Unreachable))
    }

    pub(super) fn send(&self, id: &StreamId, message: StreamMessage) -> bool {
        self.table.entries.lock().get(id).map(|entry| entry.actor.do_send(message)).is_some()
    }

    /// An actor that stops leaves the table first, so a request that it drops finds a new one.
    async fn request<T>(&self, id: &StreamId, message: impl Fn(oneshot::Sender<T>) -> StreamMessage) -> Option<T> {
        for _ in 0..MAX_TRIES {
            let (reply, answer) = oneshot::channel();
            self.actor(id).do_send(message(reply));
            match answer.await {
                Ok(answer) => return Some(answer),
                // An actor that is unwinding may drop its mailbox just before it leaves the table.
                Err(_) => tokio::time::sleep(std::time::Duration::from_millis(1)).await,
            }
        }
        None
    }

    fn actor(&self, id: &StreamId) -> Recipient<StreamMessage> {
        let mut entries = self.table.entries.lock();
        let entry = entries.entry(id.clone()).or_insert_with(|| {
            let feed = Feed::new(&self.node.storage);
            let Self { node, table } = self.clone();
            let id = id.clone();
            let actor_feed = feed.clone();
            let start = |_: &mut _| StreamActor::new(node, table, id, actor_feed);
            Entry { actor: StreamActor::start_in_arbiter(&self.node.workers.control, start).recipient(), feed }
        });
        entry.actor.clone()
    }
}
