//! The coordinator's end of one worker, whether that is in this process or behind a websocket.

use std::sync::Arc;

use weir_core::{channel::Origin, encoders::EncoderLink};
use weir_protocol::control::Message;

use super::{
    channel,
    request::{Request, RequestQueue},
    state::{ChannelEvent, Coordinator, WorkerSender},
};

/// Dropping it counts as losing the worker.
pub(crate) enum WorkerLink {
    Server(ServerLink),
    Encoder(EncoderLink),
}

impl WorkerLink {
    /// An encoder has no origin.
    pub fn new(
        coordinator: Arc<Coordinator>,
        address: String,
        origin: Option<Origin>,
        tell: impl Fn(Message) + Send + Sync + 'static,
    ) -> Self {
        let Some(origin) = origin else {
            return Self::Encoder(EncoderLink::new(&coordinator.node.encoders, address, Arc::new(tell)));
        };
        let mut state = coordinator.state.lock();
        state.counter += 1;
        let number = state.counter;
        state.servers.insert(number, origin.clone());
        drop(state);
        Self::Server(ServerLink { coordinator, number, origin, tell: Arc::new(tell), queue: RequestQueue::default() })
    }

    pub fn receive(&self, message: Message) {
        match self {
            Self::Server(link) => link.receive(message),
            Self::Encoder(link) => link.receive(message),
        }
    }
}

pub(crate) struct ServerLink {
    coordinator: Arc<Coordinator>,
    number: u64,
    origin: Origin,
    tell: WorkerSender,
    queue: RequestQueue,
}

impl ServerLink {
    /// A message that is not a server's, or is about another server's stream, is ignored.
    fn receive(&self, message: Message) {
        let mut state = self.coordinator.state.lock();
        if let Message::PublishRequest { request, channel, key, address } = message {
            let (queue, origin, tell) = (self.queue.clone(), self.origin.clone(), self.tell.clone());
            let request = Request { queue, server: self.number, origin, tell, request, channel, key, address };
            return channel::open(&self.coordinator, &mut state, request);
        }
        let (Message::End(stream) | Message::Activity { stream, .. } | Message::Measured(stream, _)) = &message else {
            return;
        };
        let Some(channel) = state.channels.get_mut(stream).filter(|channel| channel.server == self.number) else {
            return;
        };
        match message {
            Message::End(_) => channel.tell(ChannelEvent::End),
            Message::Activity { is_silent, .. } => channel.is_silent = is_silent,
            Message::Measured(_, picture) if !channel.has_picture => {
                channel.has_picture = true;
                channel.tell(ChannelEvent::Measured(picture));
            }
            _ => {}
        }
    }
}

impl Drop for ServerLink {
    fn drop(&mut self) {
        let mut state = self.coordinator.state.lock();
        state.servers.remove(&self.number);
        for channel in state.channels.values().filter(|channel| channel.server == self.number) {
            channel.tell(ChannelEvent::ServerLost);
        }
    }
}
