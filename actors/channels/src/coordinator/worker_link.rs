//! The coordinator's end of one worker, whether that is in this process or behind a websocket.

use std::{collections::BTreeMap, sync::Arc};

use weir_protocol::control::{Message, Publication};

use weir_core::channel::Origin;

use super::{
    channel,
    messages::{ChannelEvent, Event},
    request::Request,
    state::{Coordinator, Encoder, WorkerSender},
};

/// Dropping it counts as losing the worker.
pub(crate) struct WorkerLink {
    coordinator: Arc<Coordinator>,
    number: u64,
    address: String,
    /// Unset for an encoder.
    origin: Option<Origin>,
    tell: WorkerSender,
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
        Self { coordinator, number, address, origin, tell: Arc::new(tell) }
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
                    Request { server, origin, tell, request, channel, key, address },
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
                let encoder = Encoder { address, capacity, abilities, tell, jobs: BTreeMap::new() };
                state.encoders.entry(self.number).or_insert(encoder).capacity = capacity;
            }
            (Message::Available(job, output), None) => {
                if let Some(assigned_job) = state.encoders.get(&self.number).and_then(|encoder| encoder.jobs.get(&job))
                {
                    self.coordinator.emit(&job, Event::Available(output.clone()));
                    self.coordinator.tell_owner(assigned_job.owner.clone(), ChannelEvent::Available(job, output));
                }
            }
            (Message::Closed(job, failure), None) => {
                if let Some(assigned_job) =
                    state.encoders.get_mut(&self.number).and_then(|encoder| encoder.jobs.remove(&job))
                {
                    self.note_closed(&job, failure.as_ref());
                    self.coordinator.emit(&job, Event::Closed);
                    self.coordinator.tell_owner(
                        assigned_job.owner,
                        ChannelEvent::JobClosed(job, failure.map(|failure| failure.code)),
                    );
                }
            }
            _ => {}
        }
    }

    fn note_closed(&self, job: &Publication, failure: Option<&weir_protocol::control::Failure>) {
        if let Some(failure) = failure {
            self.coordinator.metrics.job_failures.inc();
            // Another program's encoder may quote its source's URL, which holds the key.
            let is_plain = |word: &&str| !word.contains("://");
            let reason = failure.to_string().split(' ').filter(is_plain).collect::<Vec<_>>().join(" ");
            weir_core::throttled!(warn, %job, encoder = self.address, ?reason, "an encoder gave up a job");
        }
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
        for (job, assigned_job) in state.encoders.remove(&self.number).into_iter().flat_map(|encoder| encoder.jobs) {
            if assigned_job.is_stopping {
                self.coordinator.emit(&job, Event::Closed);
            } else {
                self.coordinator.tell_owner(assigned_job.owner, ChannelEvent::JobLost(job));
            }
        }
    }
}
