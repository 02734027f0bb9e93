//! `PULL`: a viewer or another node receives a stream.

use std::task::{Context, Poll};

use weir_core::{
    Access, CloseReason, Media, Session, Subscriber,
    feed::{Form, Start},
    grant::PeerGrant,
    session::SessionRole,
    subscriber::{Event, Sink, SubscribeOptions},
};
use weir_protocol::{
    Epoch, Keepalive,
    fragments::{Accepted, Message, Pull, Request},
    ownership::Ending,
};

use super::requests::Requests;

pub(super) struct Viewer {
    subscriber: Subscriber,
    is_relay: bool,
}

impl Viewer {
    /// Answers the `PULL`.
    pub async fn open(
        access: &Access,
        media: &Media,
        session: &Session,
        requests: &mut Requests,
        pull: Pull,
        peer: Option<PeerGrant>,
    ) -> Result<Self, CloseReason> {
        let (grant, role) = match peer.filter(|_| pull.relay.is_some()) {
            Some(peer) => (peer.play(pull.stream), SessionRole::Relay),
            None => (access.authorize_play(pull.stream, &pull.auth, session.visitor()).await?, SessionRole::Viewer),
        };
        let is_edge = role == SessionRole::Viewer && pull.edge.is_some() && grant.admission().may_be_edge();
        session.set_role(if is_edge { SessionRole::Edge } else { role }, grant.stream());
        let is_relay = role == SessionRole::Relay;
        let socket = &mut requests.socket;
        let options = SubscribeOptions {
            start: Start { after: pull.after, most: pull.max_initial_fragments, window: false },
            zero_copy: socket.is_zero_copy(),
            only_source: pull.only_source,
            edge: pull.edge,
            relay: pull.relay,
            ..SubscribeOptions::new(Form::Fragments)
        };
        let subscribing = media.subscribe(grant, options);
        // Only the subscriber knows whether a drain applies to a relay.
        let subscribed = if is_relay { subscribing.await } else { session.unless_closed(subscribing).await };
        let subscriber = subscribed.inspect_err(|reason| match reason {
            // To a relay, `OK` would mean that its link is up.
            CloseReason::Ended(Ending::Unreachable) if is_relay => {}
            CloseReason::Ended(_) => socket.send_text(Message::Ok(Accepted::default())),
            _ => {}
        })?;
        let backlog = (is_relay || pull.edge.is_some()).then(|| subscriber.backlog());
        let path = subscriber.source().filter(|_| is_relay).map(|source| source.path.clone()).unwrap_or_default();
        socket.send_text(Message::Ok(Accepted { backlog, path }));
        if is_relay {
            socket.set_keepalive(Keepalive::RELAY_PARENT);
        }
        Ok(Self { subscriber, is_relay })
    }

    pub async fn play(&mut self, session: &Session, requests: &mut Requests) -> CloseReason {
        self.subscriber
            .play(session, &mut FragmentSink { session, requests, is_relay: self.is_relay, epoch: None })
            .await
    }
}

struct FragmentSink<'a> {
    session: &'a Session,
    requests: &'a mut Requests,
    is_relay: bool,
    /// That of the last item that a relay was sent.
    epoch: Option<Epoch>,
}

impl Sink for FragmentSink<'_> {
    const BATCH: usize = 1;

    fn poll_client(&mut self, cx: &mut Context<'_>, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        while let Poll::Ready(request) = self.requests.poll_next(cx)? {
            match request {
                Request::Keyframe => subscriber.request_keyframe(),
                Request::Report(report) => self.session.info().hear(report),
                _ => return Err(CloseReason::Finished),
            }
        }
        Ok(self.requests.socket.check_keepalive(cx)?)
    }

    fn send(&mut self, event: Event, subscriber: &mut Subscriber) -> Result<usize, CloseReason> {
        let socket = &mut self.requests.socket;
        match event {
            Event::Item(item) => {
                let epoch = item.position.epoch;
                if self.is_relay
                    && self.epoch.replace(epoch) != Some(epoch)
                    && let Some(terms) = subscriber.terms(epoch)
                {
                    socket.send_text(Message::Terms(epoch, (*terms).clone()));
                }
                let bytes = item.len();
                socket.send_item(item);
                return Ok(bytes);
            }
            Event::Notes(notes) => notes.iter().for_each(|note| socket.send_text(Message::Note(note.clone()))),
            Event::SourceChanged if self.is_relay => {
                let path = subscriber.source().map(|source| source.path.clone()).filter(|path| !path.is_empty());
                path.into_iter().for_each(|path| socket.send_text(Message::Path(path)));
            }
            _ => {}
        }
        Ok(0)
    }

    fn take_written(&mut self) -> Option<usize> {
        Some(self.requests.socket.take_written())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        self.requests.socket.poll_flush(cx).map_err(Into::into)
    }
}
