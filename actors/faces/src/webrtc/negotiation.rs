//! The course of one `PUBLISH` or `PLAY` on a signaling socket.

use std::{convert::Infallible, time::Duration};

use serde_json::json;
use tokio::{sync::mpsc, time::timeout};
use weir_core::{
    CloseReason,
    grant::{PlayGrant, PublishGrant},
    session::SessionRole,
};
use weir_media::{Sounds, rtp::Kind};
use weir_protocol::{
    ownership::Ending,
    webrtc::{
        sdp::{Agreement, Offer, Purpose, SdpError},
        signaling::ServerMessage,
    },
};

use super::{
    call::Call,
    mux::IceEndpoint,
    publisher::publish,
    viewer::{OnNewSource, Viewer},
};

/// A stream that is live sends something sooner than this.
const STANDBY_AFTER: Duration = Duration::from_millis(300);
const RETRY_UNREACHABLE: Duration = Duration::from_secs(2);
/// A fixed upstream announces nothing.
const RETRY_UPSTREAM: Duration = Duration::from_secs(5);

/// A request's side of the socket.
pub(super) struct Negotiation {
    send: Box<dyn Fn(ServerMessage)>,
    answers: mpsc::Receiver<String>,
    offers: u32,
    is_standing_by: bool,
}

impl Negotiation {
    pub fn new(send: impl Fn(ServerMessage) + 'static, answers: mpsc::Receiver<String>) -> Self {
        Self { send: Box::new(send), answers, offers: 0, is_standing_by: false }
    }

    pub async fn publish(
        mut self,
        call: &Call,
        grant: PublishGrant,
        kinds: &[Kind],
        has_simulcast: bool,
    ) -> Result<Infallible, CloseReason> {
        call.session.set_role(SessionRole::Publisher, grant.stream());
        let mut publisher = call.context.media.publish(grant).await?;
        (self.send)(ServerMessage::Ok);
        let reason = match publisher
            .unless_interrupted(&call.session, self.negotiate(call, call.receiving(kinds), has_simulcast))
            .await
        {
            Ok((endpoint, agreement)) => publish(call, &mut publisher, endpoint, &agreement).await,
            Err(reason) => reason,
        };
        publisher.close(&call.session, &reason);
        Err(reason)
    }

    /// A player keeps its request from one stream of this name to the next.
    pub async fn play(mut self, call: &Call, grant: PlayGrant, sounds: Sounds) -> Result<Infallible, CloseReason> {
        call.session.set_role(SessionRole::Viewer, grant.stream());
        call.session.set_admission(grant.admission(), grant.stream());
        (self.send)(ServerMessage::Ok);
        loop {
            let mut source = call.context.media.watch_source(&grant);
            let Err(reason) = self.follow_sources(call, &grant, sounds).await;
            let retry = match reason {
                CloseReason::Ended(Ending::Unreachable) => RETRY_UNREACHABLE,
                CloseReason::Ended(Ending::Over) if !call.context.runtime.settings().relay_upstream.0.is_empty() => {
                    RETRY_UPSTREAM
                }
                CloseReason::Ended(Ending::Over) => Duration::MAX,
                reason => return Err(reason),
            };
            self.stand_by();
            // A new source and the timeout are both a reason to look again.
            call.session.unless_closed(async { Ok(timeout(retry, source.wait()).await.is_ok()) }).await?;
        }
    }

    async fn follow_sources(
        &mut self,
        call: &Call,
        grant: &PlayGrant,
        sounds: Sounds,
    ) -> Result<Infallible, CloseReason> {
        let session = &call.session;
        let mut viewer = session.unless_closed(Viewer::open(&call.context, grant, sounds)).await?;
        loop {
            let source = match timeout(STANDBY_AFTER, viewer.source()).await {
                Ok(source) => source?,
                Err(_) => {
                    self.stand_by();
                    session.unless_closed(viewer.source()).await?
                }
            };
            // Only its answer tells whether it has H.265.
            let (mut source, tracks) = session.unless_closed(viewer.find_picture(source, |_| true)).await?;
            let told = viewer.notes();
            told.iter().for_each(|note| (self.send)(ServerMessage::Note(note.clone())));
            let (endpoint, agreement) =
                session.unless_closed(self.negotiate(call, Purpose::Send(tracks), false)).await?;
            let takes = |codec| agreement.formats.iter().any(|format| format.codec.accepts(codec));
            if tracks.video.is_some_and(|codec| !takes(codec)) {
                (source, _) = session.unless_closed(viewer.find_picture(source, takes)).await?;
                let notes = viewer.notes();
                notes
                    .iter()
                    .filter(|note| !told.contains(note))
                    .for_each(|note| (self.send)(ServerMessage::Note(note.clone())));
            }
            let Err(reason) = viewer.play(call, source, OnNewSource::Stop, endpoint, &agreement).await;
            match reason {
                CloseReason::SourceChanged => self.stand_by(),
                reason => return Err(reason),
            }
        }
    }

    fn stand_by(&mut self) {
        if !std::mem::replace(&mut self.is_standing_by, true) {
            (self.send)(ServerMessage::Standby);
        }
    }

    async fn negotiate(
        &mut self,
        call: &Call,
        purpose: Purpose,
        asks_for_simulcast: bool,
    ) -> Result<(IceEndpoint, Agreement), CloseReason> {
        self.offers = self.offers.wrapping_add(1);
        self.is_standing_by = false;
        let endpoint = call.mux.endpoint();
        let mut offer = Offer::new(purpose, self.offers);
        offer.asks_for_simulcast = asks_for_simulcast;
        let describe = |(urls, login)| match login {
            Some((username, credential)) => json!({"urls": urls, "username": username, "credential": credential}),
            None => json!({"urls": urls}),
        };
        let servers: Vec<_> = call.settings.ice_servers().map(describe).collect();
        (self.send)(ServerMessage::Offer(offer.write(&endpoint.local), (!servers.is_empty()).then(|| servers.into())));
        (self.send)(ServerMessage::EndOfCandidates);
        let answered = async {
            loop {
                // Without a sender the request is being closed, and the session has the reason.
                let Some(answer) = self.answers.recv().await else { return std::future::pending().await };
                match offer.read_answer(&answer) {
                    Err(SdpError::OtherOffer) if self.offers > 1 => {}
                    agreement => return agreement.map_err(CloseReason::protocol),
                }
            }
        };
        let limit = endpoint.mux.peer_timeout;
        let no_answer =
            |_| CloseReason::protocol(format!("the offer was not answered within {} s", limit.as_secs_f64()));
        Ok((endpoint, timeout(limit, answered).await.map_err(no_answer)??))
    }
}
