//! Tells the application what happens: at least once, and in order for each stream.
//!
//! A stream's events wait in the directory, in an entry that names the node which is delivering them.
//! Any node may add to it, and takes it over when that node is gone.

use std::{cell::Cell, sync::Arc, time::Duration};

use awc::http::StatusCode;
use tokio::time::sleep;
use weir_cluster::Table;
use weir_protocol::{
    StreamId,
    control::{Output, Publication},
    digest,
};

use weir_core::{clock, drain::WaitGuard, http::encode, random, task, webhook};

use super::{
    messages::{Event, Queue, QueuedEvent},
    state::{Coordinator, MAX_WAITING_EVENTS},
};

const MAX_PER_STREAM: usize = 256;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);
const GIVE_UP_SECONDS: u64 = 24 * 3600;

impl Coordinator {
    pub(super) fn emit(&self, stream: &Publication, event: Event) {
        let raised = QueuedEvent { id: random::text(8), at: clock::unix_seconds(), event };
        let has_room = self.streams_with_events() < MAX_WAITING_EVENTS;
        if self.node.settings.event_callback_url.is_some()
            && !(has_room
                && self.events.raised.try_send((stream.clone(), raised, self.node.drain.connections.guard())).is_ok())
        {
            self.drop_event(stream);
        }
    }

    pub(crate) fn announce(&self, stream: &StreamId, event_type: &str, headers: &[(&str, &str)]) {
        let name = encode(stream.as_str());
        let own = [("x-event-type", event_type), ("x-streaming-channel", &name)];
        let headers = own.iter().chain(headers).map(|(name, value)| (name.to_string(), value.to_string())).collect();
        if let (Ok(channel), Ok(id)) = (digest(stream.as_str()).parse(), "stream".parse()) {
            self.emit(&Publication { channel, id }, Event::OfStream(headers));
        }
    }

    pub(crate) fn streams_with_events(&self) -> usize {
        self.events.delivering.lock().len()
    }

    fn drop_event(&self, stream: &Publication) {
        self.metrics.events_dropped.inc();
        weir_core::throttled!(error, %stream, "an event for the application was given up");
    }

    /// Tries until the directory answers. An entry whose node is gone becomes this node's, and an empty one is removed.
    async fn edit_queue(&self, stream: &Publication, edit: impl Fn(Option<Queue>) -> Option<Queue>) -> Option<Queue> {
        let adopt = |queue: Queue| Queue {
            node: if self.is_unlisted(queue.node) { self.node.instance } else { queue.node },
            ..queue
        };
        loop {
            match self
                .node
                .cluster
                .update(Table::Events, &stream.to_string(), |held| {
                    edit(held).filter(|queue| !queue.events.is_empty()).map(adopt)
                })
                .await
            {
                Ok(queue) => return queue.filter(|queue| queue.node == self.node.instance),
                Err(_) => sleep(FIRST_RETRY).await,
            }
        }
    }
}

/// Puts raised events in the directory, in the order in which they came.
pub(super) async fn file(coordinator: Arc<Coordinator>) {
    let Some(mut unfiled) = coordinator.events.unfiled.lock().take() else { return };
    while let Some((stream, raised, _busy)) = unfiled.recv().await {
        let is_full = Cell::new(false);
        let add = |held: Option<Queue>| {
            let mut queue = held.unwrap_or_else(|| Queue {
                stream: stream.clone(),
                node: coordinator.node.instance,
                events: Vec::new(),
            });
            let is_new = queue.events.iter().all(|filed| filed.id != raised.id);
            is_full.set(is_new && queue.events.len() >= MAX_PER_STREAM && !matches!(raised.event, Event::Closed));
            if is_new && !is_full.get() {
                queue.events.push(raised.clone());
            }
            Some(queue)
        };
        coordinator.edit_queue(&stream, add).await.into_iter().for_each(|queue| start_delivery(&coordinator, queue));
        if is_full.get() {
            coordinator.drop_event(&stream);
        }
    }
}

/// Takes over from the nodes that are gone.
pub(super) async fn adopt(coordinator: &Arc<Coordinator>) {
    if coordinator.node.settings.event_callback_url.is_none() {
        return;
    }
    let queues = coordinator.node.cluster.entries::<Queue>(Table::Events).await.unwrap_or_default();
    for (_, queue) in queues.into_iter().filter(|(_, queue)| coordinator.is_unlisted(queue.node)) {
        coordinator
            .edit_queue(&queue.stream, |held| held)
            .await
            .into_iter()
            .for_each(|queue| start_delivery(coordinator, queue));
    }
}

fn start_delivery(coordinator: &Arc<Coordinator>, queue: Queue) {
    let stream = queue.stream.clone();
    if coordinator.events.delivering.lock().insert(stream.clone(), Some(queue)).is_none() {
        task::spawn(deliver(coordinator.clone(), stream, coordinator.node.drain.connections.guard()));
    }
}

/// A drain waits for the events that go through at once.
async fn deliver(coordinator: Arc<Coordinator>, stream: Publication, busy: WaitGuard) {
    let mut known = None::<Queue>;
    let mut retry = FIRST_RETRY;
    let mut busy = Some(busy);
    let mut sent = Vec::new();
    loop {
        {
            let mut delivering = coordinator.events.delivering.lock();
            known = delivering.get_mut(&stream).and_then(Option::take).or(known);
            if known.is_none() {
                delivering.remove(&stream);
                return;
            }
        }
        match known.iter().flat_map(|queue| &queue.events).find(|raised| !sent.contains(&raised.id)) {
            Some(raised) if post(&coordinator, &stream, &raised.event).await => {
                sent.push(raised.id.clone());
                retry = FIRST_RETRY;
            }
            Some(raised) if clock::unix_seconds() > raised.at + GIVE_UP_SECONDS => {
                sent.push(raised.id.clone());
                coordinator.drop_event(&stream);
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
        known = coordinator.edit_queue(&stream, tick_off).await;
        sent.drain(..sent.len().saturating_sub(MAX_PER_STREAM));
    }
}

async fn post(coordinator: &Coordinator, stream: &Publication, event: &Event) -> bool {
    let Some(url) = &coordinator.node.settings.event_callback_url else { return false };
    let mut headers = vec![("x-streaming-channel", stream.channel.as_str()), ("x-streaming-id", stream.id.as_str())];
    match event {
        Event::OfStream(all) => headers = all.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect(),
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
    let error =
        match webhook::call(url, coordinator.node.settings.event_callback_authorization.as_ref(), &headers).await {
            Ok((StatusCode::OK, _)) => return true,
            Ok((status, _)) => format!("it answered {status}"),
            Err(error) => error,
        };
    coordinator.metrics.webhook_failures.inc();
    weir_core::throttled!(warn, %stream, error, "the application did not take an event; it is sent again");
    false
}
