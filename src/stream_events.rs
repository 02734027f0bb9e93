//! Finds when any stream starts and ends, and puts that in the outbox.
//!
//! A stream that it has been told of has an entry in the directory, which names the node that answers for it. That is
//! the source's node, or whichever node finds that one gone.

use std::{
    cell::RefCell,
    collections::HashMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{
    sync::broadcast::{Receiver, error::RecvError},
    time::{Instant, sleep, timeout_at},
};
use weir_cluster::{Event, LEASE, Table};
use weir_core::{clock, context::NodeContext, outbox::Outbox, strays, task};
use weir_protocol::{Epoch, Instance, Lookup, Record, SourceState, StreamId, auth::origin_of};

const RETRY_AFTER: Duration = Duration::from_millis(500);
const FAR_OFF: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Change {
    is_start: bool,
    /// The epoch with which the broadcast began. It stays through reconnections.
    broadcast: Epoch,
    time: SystemTime,
}

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    node: Instance,
    /// The newest that has been taken up.
    record: Record,
    /// Set while the stream is live.
    broadcast: Option<Epoch>,
    /// Until the outbox has them.
    waiting: Vec<Change>,
}

impl Entry {
    /// A record that is no news changes nothing, so any may be taken up twice.
    fn take_up(held: Option<Self>, record: Record, node: Instance) -> Self {
        let mut entry = match held {
            Some(entry) if entry.record >= record => return entry,
            Some(entry) => Self { node, record, ..entry },
            None => Self { node, record, broadcast: None, waiting: Vec::new() },
        };
        let change = |is_start, broadcast| Change { is_start, broadcast, time: clock::system_time() };
        let broadcast = entry.broadcast.unwrap_or(record.epoch);
        entry.waiting.extend(entry.broadcast.is_none().then(|| change(true, broadcast)));
        entry.broadcast = (record.state != SourceState::Ended).then_some(broadcast);
        entry.waiting.extend(entry.broadcast.is_none().then(|| change(false, broadcast)));
        entry
    }
}

struct StreamEvents {
    node: Arc<NodeContext>,
    /// The entries that name this node, for a directory that comes back empty.
    own: RefCell<HashMap<StreamId, Entry>>,
    outbox: Outbox,
}

/// Call it before the cluster's supervisor runs.
pub fn start(node: Arc<NodeContext>, outbox: Outbox) {
    if node.settings.stream_events_url.is_some() {
        let events = node.cluster.events();
        task::spawn(StreamEvents { node, own: RefCell::default(), outbox }.follow(events));
    }
}

impl StreamEvents {
    async fn follow(self, mut events: Receiver<Event>) {
        let me = self.node.instance;
        // By then the publisher of a node that is gone has come back elsewhere, or will not.
        let after_grace = || Instant::now() + self.node.settings.grace + Duration::from_secs(1);
        let far_off = || Instant::now() + FAR_OFF;
        let mut sweep_at = after_grace();
        loop {
            match timeout_at(sweep_at, events.recv()).await {
                Ok(Ok(Event::Record(stream, record))) if record.epoch.node == me && origin_of(&stream) == stream => {
                    let _busy = self.node.drain.connections.guard();
                    self.advance(&stream, |held| Some(Entry::take_up(held, record, me))).await;
                }
                Ok(Ok(Event::Record(stream, record))) => {
                    let mut own = self.own.borrow_mut();
                    if own.get(&stream).is_some_and(|entry| entry.record < record) {
                        own.remove(&stream);
                    }
                }
                // Each site tells of its own broadcasts, so one ends when its publisher moves to another.
                Ok(Ok(Event::Abroad(stream, _))) if self.own.borrow().contains_key(&stream) => {
                    sweep_at = sweep_at.min(after_grace());
                }
                Ok(Ok(Event::Left(_))) => sweep_at = sweep_at.min(after_grace()),
                Ok(Ok(Event::Resynced) | Err(RecvError::Lagged(_))) => sweep_at = sweep_at.min(after_grace() + LEASE),
                Ok(Ok(_)) => {}
                Ok(Err(RecvError::Closed)) => return,
                Err(_) => sweep_at = if self.sweep().await { far_off() } else { after_grace() },
            }
        }
    }

    /// Takes over from the nodes that are gone, and makes up for missed announcements. Returns whether that is done.
    async fn sweep(&self) -> bool {
        let cluster = &self.node.cluster;
        let me = self.node.instance;
        let Ok(entries) = cluster.entries::<Entry>(Table::StreamEvents).await else { return false };
        let is_mine_to_mend = |entry: &Entry| entry.node == me || cluster.member(entry.node).is_none();
        let mut is_done = true;
        for (name, entry) in entries.into_iter().filter(|(_, entry)| is_mine_to_mend(entry)) {
            let Ok(stream) = name.parse() else { continue };
            match strays::lookup_at_home(&self.node, &stream).await {
                Lookup::Found(record)
                    if record.state == SourceState::Live && cluster.member(record.epoch.node).is_some() => {}
                Lookup::Found(_) | Lookup::Unavailable => is_done = false,
                Lookup::Missing => {
                    let end = |held: Entry| match held.record == entry.record && is_mine_to_mend(&held) {
                        true => Entry { node: me, ..Entry::take_up(Some(held), Record::ended(entry.record.epoch), me) },
                        false => held,
                    };
                    self.advance(&stream, |held| held.map(end)).await;
                }
            }
        }
        is_done
    }

    /// Edits the entry, and moves the changes that wait in it to the outbox.
    async fn advance(&self, stream: &StreamId, edit: impl Fn(Option<Entry>) -> Option<Entry>) {
        let changes = self.edit(stream, edit).await;
        for Change { is_start, broadcast, time } in &changes {
            let kind = if *is_start { "started" } else { "ended" };
            let body = json!({
                "type": format!("stream.{kind}"),
                "timestamp": humantime::format_rfc3339_millis(*time).to_string(),
                "data": {"stream": stream, "broadcast": broadcast},
            });
            self.outbox.send_signed(stream, format!("{broadcast}-{kind}"), body).await;
        }
        if !changes.is_empty() {
            let tick_off = |mut entry: Entry| {
                entry.waiting.retain(|waiting| !changes.contains(waiting));
                entry
            };
            self.edit(stream, |held| held.map(tick_off)).await;
        }
    }

    /// Tries until the directory answers. Returns the changes that wait, if the entry is this node's.
    async fn edit(&self, stream: &StreamId, edit: impl Fn(Option<Entry>) -> Option<Entry>) -> Vec<Change> {
        let change = |held: Option<Entry>| {
            let edited = edit(held.or_else(|| self.own.borrow().get(stream).cloned()));
            edited.filter(|entry| entry.broadcast.is_some() || !entry.waiting.is_empty())
        };
        let entry = loop {
            match self.node.cluster.update(Table::StreamEvents, stream.as_str(), change).await {
                Ok(entry) => break entry.filter(|entry| entry.node == self.node.instance),
                Err(_) => sleep(RETRY_AFTER).await,
            }
        };
        let waiting = entry.iter().flat_map(|entry| entry.waiting.clone()).collect();
        match entry {
            Some(entry) => self.own.borrow_mut().insert(stream.clone(), entry),
            None => self.own.borrow_mut().remove(stream),
        };
        waiting
    }
}
