//! The coordinator's end of one worker, whether that is in this process or behind a websocket.

use std::{collections::BTreeMap, sync::Arc};

use weir_protocol::{
    control::{Failure, Message, Publication},
    jobs::Exit,
};

use weir_core::channel::Origin;

use super::{
    channel,
    messages::ChannelEvent,
    request::{Request, RequestQueue},
    state::{Coordinator, Encoder, WorkerSender},
};

const MAX_REASON_CHARS: usize = 300;

/// Dropping it counts as losing the worker.
pub(crate) struct WorkerLink {
    coordinator: Arc<Coordinator>,
    number: u64,
    address: String,
    /// Unset for an encoder.
    origin: Option<Origin>,
    tell: WorkerSender,
    queue: RequestQueue,
}

impl WorkerLink {
    pub fn new(
        coordinator: Arc<Coordinator>,
        address: String,
        origin: Option<Origin>,
        tell: impl Fn(Message) + Send + Sync + 'static,
    ) -> Self {
        let mut state = coordinator.state.lock();
        state.counter += 1;
        let number = state.counter;
        state.servers.extend(origin.clone().map(|origin| (number, origin)));
        drop(state);
        Self { coordinator, number, address, origin, tell: Arc::new(tell), queue: RequestQueue::default() }
    }

    /// A message that is for another kind of worker, or about another worker's stream, is ignored.
    pub fn receive(&self, message: Message) {
        let mut state = self.coordinator.state.lock();
        match (message, &self.origin) {
            (Message::PublishRequest { request, channel, key, address }, Some(origin)) => {
                let server = self.number;
                let origin = origin.clone();
                let tell = self.tell.clone();
                channel::open(
                    &self.coordinator,
                    &mut state,
                    Request { queue: self.queue.clone(), server, origin, tell, request, channel, key, address },
                );
            }
            (Message::End(stream), Some(_)) => {
                state
                    .channels
                    .get(&stream)
                    .filter(|channel| channel.server == self.number)
                    .inspect(|channel| channel.tell(ChannelEvent::End));
            }
            (Message::Activity { stream, is_silent }, Some(_)) => {
                let channel = state.channels.get_mut(&stream).filter(|channel| channel.server == self.number);
                channel.into_iter().for_each(|channel| channel.is_silent = is_silent);
            }
            (Message::Register { capacity, abilities }, None) => {
                let address = self.address.clone();
                let tell = self.tell.clone();
                let encoder = Encoder { address, capacity, abilities, tell: Some(tell), jobs: BTreeMap::new() };
                state.encoders.entry(self.number).or_insert(encoder).capacity = capacity;
            }
            (Message::Available(job, output), None) => {
                let assigned = state.encoders.get_mut(&self.number).and_then(|encoder| encoder.jobs.get_mut(&job));
                if assigned.is_some_and(|assigned| !assigned.update(|lease, now| lease.output(output, now))) {
                    self.coordinator.node.metrics.events_dropped.inc();
                }
            }
            (Message::Closed(job, failure), None) => {
                if let Some(assigned) =
                    state.encoders.get_mut(&self.number).and_then(|encoder| encoder.jobs.get_mut(&job))
                {
                    let error = failure.map(|failure| self.note_failure(&job, &failure));
                    assigned.update(|lease, now| lease.exit(Exit::Closed(error), now));
                }
            }
            _ => {}
        }
    }

    /// Returns the reason as it may be shown.
    fn note_failure(&self, job: &Publication, failure: &Failure) -> String {
        self.coordinator.metrics.job_failures.inc();
        // Another program's encoder may quote its source's URL, which holds the key.
        let is_plain = |word: &&str| !word.contains("://");
        let plain = failure.to_string().split(' ').filter(is_plain).collect::<Vec<_>>().join(" ");
        let reason: String = plain.chars().take(MAX_REASON_CHARS).collect();
        weir_core::throttled!(warn, %job, encoder = self.address, ?reason, "an encoder gave up a job");
        reason
    }
}

impl Drop for WorkerLink {
    fn drop(&mut self) {
        let mut state = self.coordinator.state.lock();
        state.servers.remove(&self.number);
        state
            .channels
            .values()
            .filter(|channel| channel.server == self.number)
            .for_each(|channel| channel.tell(ChannelEvent::ServerLost));
        if let Some(encoder) = state.encoders.get_mut(&self.number) {
            encoder.tell = None;
            encoder.jobs.values_mut().for_each(|job| job.update(|lease, now| lease.exit(Exit::Lost, now)));
        }
        state.encoders.retain(|_, encoder| encoder.tell.is_some() || !encoder.jobs.is_empty());
    }
}
