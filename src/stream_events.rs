//! Tells the application when any stream starts and ends: at least once, and in order for each stream.
//!
//! A stream that it has been told of has an entry in the directory, which names the node that answers for it. That is
//! the source's node, or whichever node finds that one gone.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
    rc::Rc,
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{
    sync::{
        Semaphore,
        broadcast::{Receiver, error::RecvError},
    },
    time::{Instant, sleep, timeout_at},
};
use weir_cluster::{Event, LEASE, Table};
use weir_core::{context::NodeContext, task, webhook};
use weir_protocol::{Epoch, Instance, Lookup, Record, SourceState, StreamId, auth::origin_of};

/// Of one stream. Past this, its oldest are given up.
const MAX_WAITING: usize = 64;
const MAX_CALLS: usize = 64;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);
const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 3600);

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
        let change = |is_start, broadcast| Change { is_start, broadcast, time: SystemTime::now() };
        let broadcast = entry.broadcast.unwrap_or(record.epoch);
        entry.waiting.extend(entry.broadcast.is_none().then(|| change(true, broadcast)));
        entry.broadcast = (record.state != SourceState::Ended).then_some(broadcast);
        entry.waiting.extend(entry.broadcast.is_none().then(|| change(false, broadcast)));
        entry.waiting.drain(..entry.waiting.len().saturating_sub(MAX_WAITING));
        entry
    }
}

struct StreamEvents {
    node: Arc<NodeContext>,
    /// The entries that name this node, for a directory that comes back empty.
    own: RefCell<HashMap<StreamId, Entry>>,
    delivering: RefCell<HashSet<StreamId>>,
    calls: Semaphore,
}

/// Call it before the cluster's supervisor runs.
pub fn start(node: Arc<NodeContext>) {
    if node.settings.stream_events_url.is_some() {
        let calls = Semaphore::new(MAX_CALLS);
        let events = node.cluster.events();
        let shared = Rc::new(StreamEvents { node, own: RefCell::default(), delivering: RefCell::default(), calls });
        task::spawn(shared.follow(events));
    }
}

impl StreamEvents {
    async fn follow(self: Rc<Self>, mut events: Receiver<Event>) {
        let me = self.node.instance;
        // By then the publisher of a node that is gone has come back elsewhere, or will not.
        let after_grace = || Instant::now() + self.node.settings.grace + Duration::from_secs(1);
        let far_off = || Instant::now() + GIVE_UP_AFTER;
        let mut sweep_at = after_grace();
        loop {
            match timeout_at(sweep_at, events.recv()).await {
                Ok(Ok(Event::Record(stream, record))) if record.epoch.node == me && origin_of(&stream) == stream => {
                    let _busy = self.node.drain.connections.guard();
                    self.edit(&stream, |held| Some(Entry::take_up(held, record, me))).await;
                }
                Ok(Ok(Event::Record(stream, record))) => {
                    let mut own = self.own.borrow_mut();
                    if own.get(&stream).is_some_and(|entry| entry.record < record && entry.waiting.is_empty()) {
                        own.remove(&stream);
                    }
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
    async fn sweep(self: &Rc<Self>) -> bool {
        let cluster = &self.node.cluster;
        let me = self.node.instance;
        let Ok(entries) = cluster.entries::<Entry>(Table::StreamEvents).await else { return false };
        let is_mine_to_mend = |entry: &Entry| entry.node == me || cluster.member(entry.node).is_none();
        let mut is_done = true;
        for (name, entry) in entries.into_iter().filter(|(_, entry)| is_mine_to_mend(entry)) {
            let Ok(stream) = name.parse() else { continue };
            match cluster.lookup(&stream).await {
                Lookup::Found(record) if record.state == SourceState::Live => {}
                Lookup::Found(_) | Lookup::Unavailable => is_done = false,
                Lookup::Missing => {
                    let end = |held: Entry| match held.record == entry.record && is_mine_to_mend(&held) {
                        true => Entry { node: me, ..Entry::take_up(Some(held), Record::ended(entry.record.epoch), me) },
                        false => held,
                    };
                    self.edit(&stream, |held| held.map(end)).await;
                }
            }
        }
        is_done
    }

    /// Tries until the directory answers, and sees to it that what waits is sent.
    async fn edit(self: &Rc<Self>, stream: &StreamId, edit: impl Fn(Option<Entry>) -> Option<Entry>) {
        let change = |held: Option<Entry>| {
            let edited = edit(held.or_else(|| self.own.borrow().get(stream).cloned()));
            edited.filter(|entry| entry.broadcast.is_some() || !entry.waiting.is_empty())
        };
        let entry = loop {
            match self.node.cluster.update(Table::StreamEvents, stream.as_str(), change).await {
                Ok(entry) => break entry.filter(|entry| entry.node == self.node.instance),
                Err(_) => sleep(FIRST_RETRY).await,
            }
        };
        match entry {
            Some(entry) => self.own.borrow_mut().insert(stream.clone(), entry),
            None => self.own.borrow_mut().remove(stream),
        };
        if self.next(stream).is_some() && self.delivering.borrow_mut().insert(stream.clone()) {
            self.clone().start_delivery(stream.clone());
        }
    }

    fn next(&self, stream: &StreamId) -> Option<Change> {
        self.own.borrow().get(stream)?.waiting.first().cloned()
    }

    /// A drain waits for the events that go through at once.
    fn start_delivery(self: Rc<Self>, stream: StreamId) {
        let mut busy = Some(self.node.drain.connections.guard());
        task::spawn(async move {
            let mut retry = FIRST_RETRY;
            while let Some(change) = self.next(&stream) {
                let is_done =
                    self.post(&stream, &change).await || change.time.elapsed().is_ok_and(|age| age > GIVE_UP_AFTER);
                if !is_done {
                    drop(busy.take());
                    sleep(retry.mul_f64(0.75 + fastrand::f64() / 2.0)).await;
                }
                retry = if is_done { FIRST_RETRY } else { SLOWEST_RETRY.min(2 * retry) };
                // This also finds out whether another node has taken the entry over.
                let tick_off = |mut entry: Entry| {
                    entry.waiting.retain(|waiting| !is_done || *waiting != change);
                    entry
                };
                self.edit(&stream, |held| held.map(tick_off)).await;
            }
            self.delivering.borrow_mut().remove(&stream);
        });
    }

    async fn post(&self, stream: &StreamId, change: &Change) -> bool {
        let settings = &self.node.settings;
        let Some(url) = &settings.stream_events_url else { return true };
        let kind = if change.is_start { "started" } else { "ended" };
        let body = json!({
            "type": format!("stream.{kind}"),
            "timestamp": humantime::format_rfc3339_millis(change.time).to_string(),
            "data": {"stream": stream, "broadcast": change.broadcast},
        });
        let id = format!("{}-{kind}", change.broadcast);
        let _turn = self.calls.acquire().await;
        let error = match webhook::post_signed(url, settings.webhook_secret.as_ref(), &id, &body).await {
            Ok(status) if status.is_success() => return true,
            Ok(status) => format!("it answered {status}"),
            Err(error) => error,
        };
        self.node.metrics.stream_event_failures.inc();
        weir_core::throttled!(warn, ?stream, error, "the application did not take a stream event; it is sent again");
        false
    }
}
