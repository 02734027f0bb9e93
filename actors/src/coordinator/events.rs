//! Tells the application what happens: at least once, and in order for each stream.
//!
//! A stream's events wait in the directory, in an entry that names the node which is delivering them.
//! Any node may add to it, and takes it over when that node is gone.

use std::{cell::Cell, collections::HashMap, sync::Arc, time::Duration};

use awc::http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc, time::sleep};
use weir_cluster::Table;
use weir_protocol::{
    Instance,
    control::{Output, Publication},
};

use super::webhook;
use crate::{Node, clock, node::BusyGuard, random, task};

/// Events that wait for the directory, and streams whose events wait for the application.
const MAX_WAITING: usize = 10_000;
const MAX_PER_STREAM: usize = 256;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);
const GIVE_UP_SECONDS: u64 = 24 * 3600;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Event {
    Available(Output),
    Closed,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Raised {
    id: String,
    at: u64,
    event: Event,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Queue {
    stream: Publication,
    node: Instance,
    events: Vec<Raised>,
}

type Unfiled = (Publication, Raised, BusyGuard);

pub(super) struct Outbox {
    raised: mpsc::Sender<Unfiled>,
    unfiled: Mutex<Option<mpsc::Receiver<Unfiled>>>,
    /// The streams whose events this node is delivering, each with its entry if that has changed meanwhile.
    delivering: Mutex<HashMap<Publication, Option<Queue>>>,
}

impl Outbox {
    pub fn new() -> Self {
        let (raised, unfiled) = mpsc::channel(MAX_WAITING);
        Self { raised, unfiled: Some(unfiled).into(), delivering: Mutex::default() }
    }
}

impl Node {
    pub(super) fn raise(&self, stream: &Publication, event: Event) {
        let raised = Raised { id: random::text(8), at: clock::unix_seconds(), event };
        let has_room = self.streams_with_events() < MAX_WAITING;
        if self.settings.event_callback_url.is_some()
            && !(has_room
                && self.coordinator.outbox.raised.try_send((stream.clone(), raised, self.sockets.guard())).is_ok())
        {
            self.drop_event(stream);
        }
    }

    pub(crate) fn streams_with_events(&self) -> usize {
        self.coordinator.outbox.delivering.lock().len()
    }

    fn drop_event(&self, stream: &Publication) {
        self.metrics.events_dropped.inc();
        crate::throttled!(error, %stream, "an event for the application was given up");
    }

    /// Tries until the directory answers. An entry whose node is gone becomes this node's, and an empty one is removed.
    async fn edit_queue(&self, stream: &Publication, edit: impl Fn(Option<Queue>) -> Option<Queue>) -> Option<Queue> {
        let adopt =
            |queue: Queue| Queue { node: if self.is_gone(queue.node) { self.instance } else { queue.node }, ..queue };
        loop {
            match self
                .cluster
                .update(Table::Events, &stream.to_string(), |held| {
                    edit(held).filter(|queue| !queue.events.is_empty()).map(adopt)
                })
                .await
            {
                Ok(queue) => return queue.filter(|queue| queue.node == self.instance),
                Err(_) => sleep(FIRST_RETRY).await,
            }
        }
    }
}

/// Puts raised events in the directory, in the order in which they came.
pub(super) async fn file(node: Arc<Node>) {
    let Some(mut unfiled) = node.coordinator.outbox.unfiled.lock().take() else { return };
    while let Some((stream, raised, _busy)) = unfiled.recv().await {
        let is_full = Cell::new(false);
        let add = |held: Option<Queue>| {
            let mut queue =
                held.unwrap_or_else(|| Queue { stream: stream.clone(), node: node.instance, events: Vec::new() });
            let is_new = queue.events.iter().all(|filed| filed.id != raised.id);
            is_full.set(is_new && queue.events.len() >= MAX_PER_STREAM && !matches!(raised.event, Event::Closed));
            if is_new && !is_full.get() {
                queue.events.push(raised.clone());
            }
            Some(queue)
        };
        node.edit_queue(&stream, add).await.into_iter().for_each(|queue| take_up(&node, queue));
        if is_full.get() {
            node.drop_event(&stream);
        }
    }
}

/// Takes over from the nodes that are gone.
pub(super) async fn adopt(node: &Arc<Node>) {
    if node.settings.event_callback_url.is_none() {
        return;
    }
    let queues = node.cluster.entries::<Queue>(Table::Events).await.unwrap_or_default();
    for (_, queue) in queues.into_iter().filter(|(_, queue)| node.is_gone(queue.node)) {
        node.edit_queue(&queue.stream, |held| held).await.into_iter().for_each(|queue| take_up(node, queue));
    }
}

fn take_up(node: &Arc<Node>, queue: Queue) {
    let stream = queue.stream.clone();
    if node.coordinator.outbox.delivering.lock().insert(stream.clone(), Some(queue)).is_none() {
        task::spawn(deliver(node.clone(), stream, node.sockets.guard()));
    }
}

/// A drain waits for the events that go through at once.
async fn deliver(node: Arc<Node>, stream: Publication, busy: BusyGuard) {
    let mut known = None::<Queue>;
    let mut retry = FIRST_RETRY;
    let mut busy = Some(busy);
    let mut sent = Vec::new();
    loop {
        {
            let mut delivering = node.coordinator.outbox.delivering.lock();
            known = delivering.get_mut(&stream).and_then(Option::take).or(known);
            if known.is_none() {
                delivering.remove(&stream);
                return;
            }
        }
        match known.iter().flat_map(|queue| &queue.events).find(|raised| !sent.contains(&raised.id)) {
            Some(raised) if post(&node, &stream, &raised.event).await => {
                sent.push(raised.id.clone());
                retry = FIRST_RETRY;
            }
            Some(raised) if clock::unix_seconds() > raised.at + GIVE_UP_SECONDS => {
                sent.push(raised.id.clone());
                node.drop_event(&stream);
            }
            Some(_) => {
                drop(busy.take());
                sleep(retry.mul_f64(0.75 + fastrand::f64() / 2.0)).await;
                retry = SLOWEST_RETRY.min(retry * 2);
            }
            None => {}
        }
        // A directory that has restarted gets back what this node knows.
        let tick_off = |held: Option<Queue>| {
            let mut queue = held.or_else(|| known.clone())?;
            queue.events.retain(|raised| !sent.contains(&raised.id));
            Some(queue)
        };
        known = node.edit_queue(&stream, tick_off).await;
        sent.drain(..sent.len().saturating_sub(MAX_PER_STREAM));
    }
}

async fn post(node: &Node, stream: &Publication, event: &Event) -> bool {
    let Some(url) = &node.settings.event_callback_url else { return false };
    let mut headers = vec![("x-streaming-channel", stream.channel.as_str()), ("x-streaming-id", stream.id.as_str())];
    match event {
        Event::Closed => headers.push(("x-event-type", "stream-closed")),
        Event::Available(Output { kind, resolution, index_file, start_time }) => {
            headers.extend([
                ("x-event-type", "stream-available"),
                ("x-stream-type", kind.name()),
                ("x-resolution", resolution),
                ("x-index-file", index_file),
            ]);
            headers.extend(start_time.as_deref().map(|time| ("x-start-time", time)));
        }
    }
    let error = match webhook::call(url, node.settings.event_callback_authorization.as_ref(), &headers).await {
        Ok((StatusCode::OK, _)) => return true,
        Ok((status, _)) => format!("it answered {status}"),
        Err(error) => error,
    };
    node.metrics.webhook_failures.inc();
    crate::throttled!(warn, %stream, error, "the application did not take an event; it is sent again");
    false
}
