//! The queues in the directory, and their delivery.

use std::{cell::Cell, collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::{
    sync::{Semaphore, broadcast, broadcast::error::RecvError, mpsc},
    time::sleep,
};
use weir_cluster::Table;
use weir_config::Settings;
use weir_protocol::{Backoff, Instance, StreamId, control::Publication, digest};

use super::event::Event;
use crate::{clock, context::NodeContext, drain::WaitGuard, http::encode, random, task};

/// Events that wait for the directory, and streams whose events wait for the application.
const MAX_WAITING: usize = 10_000;
/// Past this, a stream's oldest events are given up, so that its end is always told.
const MAX_PER_STREAM: usize = 256;
const MAX_CALLS: usize = 256;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);
const GIVE_UP_SECONDS: u64 = 24 * 3600;

#[derive(Clone, Serialize, Deserialize)]
struct Queued {
    id: String,
    at: u64,
    event: Event,
}

#[derive(Clone, Serialize, Deserialize)]
struct Queue {
    stream: Publication,
    node: Instance,
    events: Vec<Queued>,
}

type Unfiled = (Publication, Queued, WaitGuard);

/// A handle for telling the application.
#[derive(Clone)]
pub struct Outbox(Arc<Shared>);

struct Shared {
    node: Arc<NodeContext>,
    raised: mpsc::Sender<Unfiled>,
    /// The streams whose events this node is delivering, each with its entry if that has changed meanwhile.
    delivering: Mutex<HashMap<Publication, Option<Queue>>>,
    calls: Semaphore,
}

/// The tables that say what the application has yet to hear, the end of what is live included.
pub fn lasting_tables(settings: &Settings) -> Vec<Table> {
    let of_channels = settings.event_callback_url.iter().flat_map(|_| [Table::Events, Table::Channels]);
    of_channels.chain(settings.stream_events_url.iter().flat_map(|_| [Table::Events, Table::StreamEvents])).collect()
}

impl Outbox {
    /// Call it on the control thread, before the cluster's supervisor runs.
    pub fn start(node: Arc<NodeContext>) -> Self {
        let (raised, unfiled) = mpsc::channel(MAX_WAITING);
        let shared = Arc::new(Shared { node, raised, delivering: Mutex::default(), calls: Semaphore::new(MAX_CALLS) });
        task::spawn(shared.clone().keep_filing(unfiled));
        if !lasting_tables(&shared.node.settings).is_empty() {
            task::spawn(shared.clone().keep_adopting(shared.node.cluster.events()));
        }
        Self(shared)
    }

    /// Sends an event about a publish.
    pub fn emit(&self, stream: &Publication, event: Event) {
        let Shared { node, raised, .. } = &*self.0;
        if event.url(&node.settings).is_none() {
            return;
        }
        let queued = Queued { id: random::text(8), at: clock::unix_seconds(), event };
        if raised.try_send((stream.clone(), queued, node.drain.connections.guard())).is_err() {
            self.0.give_up(stream);
        }
    }

    /// Sends an event about a stream. The headers must be ASCII.
    pub fn announce(&self, stream: &StreamId, event_type: &str, headers: &[(&str, &str)]) {
        let name = encode(stream.as_str());
        let own = [("x-event-type", event_type), ("x-streaming-channel", &name)];
        let headers = own.iter().chain(headers).map(|(name, value)| (name.to_string(), value.to_string())).collect();
        self.emit(&queue_of(stream, "stream"), Event::OfStream(headers));
    }

    /// Sends a signed event, and returns once the directory has it. One with this `id` that still waits is not added.
    /// Call it on the control thread.
    pub async fn send_signed(&self, stream: &StreamId, id: String, body: Value) {
        let queued = Queued { id, at: clock::unix_seconds(), event: Event::Signed(body) };
        self.0.file(&queue_of(stream, "signed"), queued).await;
    }

    /// How many streams have events that this node has yet to deliver.
    pub fn backlog(&self) -> usize {
        self.0.delivering.lock().len()
    }
}

/// A stream's queues are named as a publish's is.
fn queue_of(stream: &StreamId, kind: &str) -> Publication {
    let name = |text: &str| text.parse().expect("a digest and a word are names");
    Publication { channel: name(&digest(stream.as_str())), id: name(kind) }
}

impl Shared {
    /// Puts raised events in the directory, in the order in which they came.
    async fn keep_filing(self: Arc<Self>, mut unfiled: mpsc::Receiver<Unfiled>) {
        while let Some((stream, queued, _busy)) = unfiled.recv().await {
            self.file(&stream, queued).await;
        }
    }

    async fn file(self: &Arc<Self>, stream: &Publication, queued: Queued) {
        let has_room = {
            let delivering = self.delivering.lock();
            delivering.len() < MAX_WAITING || delivering.contains_key(stream)
        };
        if !has_room {
            return self.give_up(stream);
        }
        let was_full = Cell::new(false);
        let add = |held: Option<Queue>| {
            let mut queue =
                held.unwrap_or_else(|| Queue { stream: stream.clone(), node: self.node.instance, events: Vec::new() });
            if queue.events.iter().all(|filed| filed.id != queued.id) {
                queue.events.push(queued.clone());
            }
            was_full.set(queue.events.len() > MAX_PER_STREAM);
            queue.events.drain(..queue.events.len().saturating_sub(MAX_PER_STREAM));
            Some(queue)
        };
        self.start_delivery(self.edit(stream, add).await);
        if was_full.get() {
            self.give_up(stream);
        }
    }

    /// Takes over from the nodes that are gone.
    async fn keep_adopting(self: Arc<Self>, mut events: broadcast::Receiver<weir_cluster::Event>) {
        use weir_cluster::Event::{Left, Resynced};
        loop {
            match events.recv().await {
                Ok(Left(_) | Resynced) | Err(RecvError::Lagged(_)) => {}
                Ok(_) => continue,
                Err(RecvError::Closed) => return,
            }
            // A failed call makes the node reconnect, which brings it back here.
            let Ok(queues) = self.node.cluster.entries::<Queue>(Table::Events).await else { continue };
            for (_, queue) in queues.iter().filter(|(_, queue)| self.may_adopt(queue)) {
                self.start_delivery(self.edit(&queue.stream, |held| held).await);
            }
        }
    }

    fn may_adopt(&self, queue: &Queue) -> bool {
        self.node.cluster.member(queue.node).is_none()
            && queue.events.iter().all(|queued| queued.event.url(&self.node.settings).is_some())
    }

    /// Tries until the directory answers. An entry whose node is gone becomes this node's, and an empty one is removed.
    /// Returns the entry if it is this node's.
    async fn edit(&self, stream: &Publication, edit: impl Fn(Option<Queue>) -> Option<Queue>) -> Option<Queue> {
        let me = self.node.instance;
        let adopt = |queue: Queue| Queue { node: if self.may_adopt(&queue) { me } else { queue.node }, ..queue };
        let change = |held| edit(held).filter(|queue| !queue.events.is_empty()).map(adopt);
        loop {
            match self.node.cluster.update(Table::Events, &stream.to_string(), change).await {
                Ok(queue) => return queue.filter(|queue| queue.node == me),
                Err(_) => sleep(FIRST_RETRY).await,
            }
        }
    }

    fn start_delivery(self: &Arc<Self>, queue: Option<Queue>) {
        let Some(queue) = queue else { return };
        let stream = queue.stream.clone();
        if self.delivering.lock().insert(stream.clone(), Some(queue)).is_none() {
            task::spawn(self.clone().deliver(stream, self.node.drain.connections.guard()));
        }
    }

    /// A drain waits for the events that go through at once.
    async fn deliver(self: Arc<Self>, stream: Publication, busy: WaitGuard) {
        let mut known = None::<Queue>;
        let mut backoff = Backoff::new(FIRST_RETRY, SLOWEST_RETRY);
        let mut busy = Some(busy);
        let mut sent = Vec::new();
        loop {
            {
                let mut delivering = self.delivering.lock();
                known = delivering.get_mut(&stream).and_then(Option::take).or(known);
                if known.is_none() {
                    delivering.remove(&stream);
                    return;
                }
            }
            match known.iter().flat_map(|queue| &queue.events).find(|queued| !sent.contains(&queued.id)) {
                Some(queued) if self.post(&stream, queued).await => {
                    sent.push(queued.id.clone());
                    backoff.reset();
                }
                Some(queued) if clock::unix_seconds() > queued.at + GIVE_UP_SECONDS => {
                    sent.push(queued.id.clone());
                    self.give_up(&stream);
                }
                Some(_) => {
                    drop(busy.take());
                    sleep(random::jitter(backoff.pause())).await;
                }
                None => {}
            }
            // A directory that has restarted gets back what this node knows.
            let tick_off = |held: Option<Queue>| {
                let mut queue = held.or_else(|| known.clone())?;
                queue.events.retain(|queued| !sent.contains(&queued.id));
                Some(queue)
            };
            known = self.edit(&stream, tick_off).await;
            sent.drain(..sent.len().saturating_sub(MAX_PER_STREAM));
        }
    }

    async fn post(&self, stream: &Publication, Queued { id, event, .. }: &Queued) -> bool {
        let _turn = self.calls.acquire().await;
        let Err(error) = event.post(&self.node, stream, id).await else { return true };
        let metrics = &self.node.metrics;
        if matches!(event, Event::Signed(_)) { &metrics.stream_event_failures } else { &metrics.webhook_failures }
            .inc();
        crate::throttled!(warn, %stream, error, "the application did not take an event; it is sent again");
        false
    }

    fn give_up(&self, stream: &Publication) {
        self.node.metrics.events_dropped.inc();
        crate::throttled!(error, %stream, "an event for the application was given up");
    }
}
