//! The coordinator's end of one worker, whether that is in this process or behind a websocket.

use std::{collections::BTreeMap, sync::Arc};

use weir_protocol::control::{IngestProtocol, Message, Name, Publication};

use super::{
    Encoder, Tell,
    channel::{self, News},
    events::Event,
    request::Request,
};
use crate::Node;

/// Where encoders reach a streaming server.
#[derive(Debug, Clone)]
pub struct Origin {
    pub ingest: IngestProtocol,
    /// As it stands in a URL.
    pub host: String,
    pub port: u16,
    pub is_tls: bool,
    /// It is one of weir's, which also publishes its channels as streams.
    pub reports_silence: bool,
}

impl Origin {
    pub(super) fn url(&self, channel: &Name, key: &Name) -> String {
        format!("{}://{}:{}/{channel}/{key}", self.ingest.scheme(self.is_tls), self.host, self.port)
    }
}

/// Dropping it counts as losing the worker.
pub(crate) struct Attachment {
    node: Arc<Node>,
    number: u64,
    address: String,
    /// Unset for an encoder.
    origin: Option<Origin>,
    tell: Tell,
}

impl Attachment {
    pub fn new(
        node: Arc<Node>,
        address: String,
        origin: Option<Origin>,
        tell: impl Fn(Message) + Send + Sync + 'static,
    ) -> Self {
        let mut state = node.coordinator.state.lock();
        state.counter += 1;
        let number = state.counter;
        state.servers.extend(origin.clone().map(|origin| (number, origin)));
        drop(state);
        Self { node, number, address, origin, tell: Arc::new(tell) }
    }

    /// What is not this kind of worker's to say, or is about another's stream, changes nothing.
    pub fn receive(&self, message: Message) {
        let mut state = self.node.coordinator.state.lock();
        match (message, &self.origin) {
            (Message::PublishRequest { request, channel, key, address }, Some(origin)) => {
                let server = self.number;
                let origin = origin.clone();
                let tell = self.tell.clone();
                channel::open(&self.node, &mut state, Request { server, origin, tell, request, channel, key, address });
            }
            (Message::End(stream), Some(_)) => {
                state
                    .channels
                    .get(&stream)
                    .filter(|channel| channel.server == self.number)
                    .inspect(|channel| channel.tell(News::End));
            }
            (Message::Activity { stream, is_silent }, Some(_)) => {
                let channel = state.channels.get_mut(&stream).filter(|channel| channel.server == self.number);
                channel.into_iter().for_each(|channel| channel.is_silent = is_silent);
            }
            (Message::Register { capacity, resumes }, None) => {
                let address = self.address.clone();
                let tell = self.tell.clone();
                let encoder = Encoder { address, capacity, resumes, tell, jobs: BTreeMap::new() };
                state.encoders.entry(self.number).or_insert(encoder).capacity = capacity;
            }
            (Message::Available(job, output), None) => {
                if let Some(duty) = state.encoders.get(&self.number).and_then(|encoder| encoder.jobs.get(&job)) {
                    self.node.raise(&job, Event::Available(output.clone()));
                    self.node.tell_owner(duty.owner.clone(), News::Available(job, output));
                }
            }
            (Message::Closed(job, failure), None) => {
                if let Some(duty) = state.encoders.get_mut(&self.number).and_then(|encoder| encoder.jobs.remove(&job)) {
                    self.note_closed(&job, failure.as_ref());
                    self.node.raise(&job, Event::Closed);
                    self.node.tell_owner(duty.owner, News::JobClosed(job, failure.map(|failure| failure.code)));
                }
            }
            _ => {}
        }
    }

    fn note_closed(&self, job: &Publication, failure: Option<&weir_protocol::control::Failure>) {
        if let Some(failure) = failure {
            self.node.metrics.job_failures.inc();
            // Another program's encoder may quote its source's URL, which holds the key.
            let is_plain = |word: &&str| !word.contains("://");
            let reason = failure.to_string().split(' ').filter(is_plain).collect::<Vec<_>>().join(" ");
            crate::throttled!(warn, %job, encoder = self.address, ?reason, "an encoder gave up a job");
        }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let mut state = self.node.coordinator.state.lock();
        state.servers.remove(&self.number);
        state
            .channels
            .values()
            .filter(|channel| channel.server == self.number)
            .for_each(|channel| channel.tell(News::ServerLost));
        for (job, duty) in state.encoders.remove(&self.number).into_iter().flat_map(|encoder| encoder.jobs) {
            if duty.is_stopping {
                self.node.raise(&job, Event::Closed);
            } else {
                self.node.tell_owner(duty.owner, News::JobLost(job));
            }
        }
    }
}
