//! A node's end of one encoder, whether that is in this process or behind a websocket.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use weir_protocol::control::{Failure, Message, Publication};

use super::{
    news::{Exit, News},
    pool::{Encoder, Encoders},
};

const MAX_REASON_CHARS: usize = 300;

/// Dropping it counts as losing the encoder.
pub struct EncoderLink {
    encoders: Arc<Encoders>,
    number: u64,
    address: String,
    send: Arc<dyn Fn(Message) + Send + Sync>,
}

impl EncoderLink {
    pub fn new(encoders: &Arc<Encoders>, address: String, send: Arc<dyn Fn(Message) + Send + Sync>) -> Self {
        let mut state = encoders.state.lock();
        state.counter += 1;
        Self { encoders: encoders.clone(), number: state.counter, address, send }
    }

    pub fn has_jobs(&self) -> bool {
        self.encoders.state.lock().encoders.get(&self.number).is_some_and(|encoder| !encoder.places.is_empty())
    }

    /// A message that is not an encoder's, or is about a job that it does not have, is ignored.
    pub fn receive(&self, message: Message) {
        let mut state = self.encoders.state.lock();
        if let Message::Register { capacity, abilities } = message {
            let (address, send) = (self.address.clone(), self.send.clone());
            let encoder = Encoder { address, capacity, abilities, send, places: BTreeMap::new() };
            state.encoders.entry(self.number).or_insert(encoder).capacity = capacity;
            return;
        }
        let (Message::Available(job, _) | Message::Closed(job, _) | Message::Load { stream: job, .. }) = &message
        else {
            return;
        };
        let Some(encoder) = state.encoders.get_mut(&self.number) else { return };
        let Some(place) = encoder.place_of(job) else { return };
        let Some(held) = encoder.places.get_mut(&place) else { return };
        match message {
            Message::Load { has_slot, .. } => held.has_slot = has_slot,
            // The last place in the queue is for the job's end.
            Message::Available(_, output) if held.news.capacity() > 1 => drop(held.news.try_send(News::Made(output))),
            Message::Closed(job, failure) => {
                let exit = failure.map_or(Exit::Finished, |failure| Exit::Failed(self.note_failure(&job, &failure)));
                drop(held.news.try_send(News::Over(exit)));
                encoder.places.remove(&place);
            }
            _ => crate::throttled!(
                error,
                encoder = self.address,
                "an encoder reports more outputs than can be announced"
            ),
        }
    }

    /// Returns the reason as it may be shown.
    fn note_failure(&self, job: &Publication, failure: &Failure) -> String {
        self.encoders.failures.inc();
        // Another program's encoder may quote its source's URL, which holds the key.
        let is_plain = |word: &&str| !word.contains("://");
        let plain = failure.to_string().split(' ').filter(is_plain).collect::<Vec<_>>().join(" ");
        let reason: String = plain.chars().take(MAX_REASON_CHARS).collect();
        crate::throttled!(warn, %job, encoder = self.address, ?reason, "an encoder gave up a job");
        reason
    }
}

impl Drop for EncoderLink {
    fn drop(&mut self) {
        let mut state = self.encoders.state.lock();
        if state.encoders.remove(&self.number).is_some() {
            state.left_at = Some(Instant::now());
        }
    }
}
