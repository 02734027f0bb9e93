//! The course of one `PUBLISH` or `PLAY` on a signaling socket.

use std::{convert::Infallible, time::Duration};

use tokio::{sync::mpsc, time::timeout};
use weir_media::rtp::Kind;
use weir_protocol::{
    auth::{PlayGrant, PublishGrant},
    ownership::Ending,
    webrtc::{
        sdp::{Agreement, Offer, Purpose, SdpError},
        signaling::ServerMessage,
    },
};

use super::{
    Failure,
    call::{Call, Supervision},
    peer::PATIENCE,
    playing::{OnNewSource, View},
    port::Seat,
    publishing::let_go,
};

/// A stream that is live sends something sooner than this.
const STANDBY_AFTER: Duration = Duration::from_millis(300);
const RETRY_UNREACHABLE: Duration = Duration::from_secs(2);
/// A fixed upstream announces nothing.
const RETRY_UPSTREAM: Duration = Duration::from_secs(5);

/// A request's side of the socket.
pub(super) struct Dialogue {
    tell: Box<dyn Fn(ServerMessage)>,
    answers: mpsc::Receiver<String>,
    offers: u32,
    is_standing_by: bool,
}

impl Dialogue {
    pub fn new(tell: impl Fn(ServerMessage) + 'static, answers: mpsc::Receiver<String>) -> Self {
        Self { tell: Box::new(tell), answers, offers: 0, is_standing_by: false }
    }

    pub async fn publish(
        mut self,
        call: &Call,
        supervision: Supervision,
        grant: PublishGrant,
        kinds: &[Kind],
    ) -> Failure {
        let mut held = None;
        let work = async {
            let publisher = held.insert(call.node.clone().publish(grant).await?);
            (self.tell)(ServerMessage::Ok);
            let (seat, agreement) = tokio::select! {
                negotiated = self.negotiate(call, call.receiving(kinds)) => negotiated?,
                eviction = std::future::poll_fn(|cx| publisher.poll_evicted(cx)) => return Err(eviction.into()),
            };
            call.publish(publisher, seat, &agreement).await
        };
        let why = call.run(supervision, work).await;
        held.into_iter().for_each(|publisher| let_go(publisher, &why));
        why
    }

    pub async fn play(mut self, call: &Call, supervision: Supervision, grant: PlayGrant) -> Failure {
        (self.tell)(ServerMessage::Ok);
        call.run(supervision, self.follow_stream(call, &grant)).await
    }

    /// A player keeps its request from one stream of this name to the next.
    async fn follow_stream(&mut self, call: &Call, grant: &PlayGrant) -> Result<Infallible, Failure> {
        loop {
            let mut arrival = call.node.streams.arrivals.expect(grant.stream());
            let Err(failure) = async { self.follow_sources(call, call.join(grant).await?).await }.await;
            let retry = match failure {
                Failure::Ended(Ending::Unreachable) => RETRY_UNREACHABLE,
                Failure::Ended(Ending::Over) if call.node.settings.relay_upstream.is_some() => RETRY_UPSTREAM,
                Failure::Ended(Ending::Over) => Duration::MAX,
                failure => return Err(failure),
            };
            self.stand_by();
            // Either is a reason to look again.
            let _ = timeout(retry, arrival.wait()).await;
        }
    }

    async fn follow_sources(&mut self, call: &Call, mut view: View) -> Result<Infallible, Failure> {
        loop {
            let source = match timeout(STANDBY_AFTER, view.source()).await {
                Ok(source) => source?,
                Err(_) => {
                    self.stand_by();
                    view.source().await?
                }
            };
            view.notes.iter().for_each(|note| (self.tell)(ServerMessage::Note(note.clone())));
            let (seat, agreement) = self.negotiate(call, Purpose::Send(source.tracks)).await?;
            match call.play(&mut view, source, OnNewSource::Stop, seat, &agreement).await {
                Err(Failure::NewSource) => self.stand_by(),
                ended => return ended,
            }
        }
    }

    fn stand_by(&mut self) {
        if !std::mem::replace(&mut self.is_standing_by, true) {
            (self.tell)(ServerMessage::Standby);
        }
    }

    async fn negotiate(&mut self, call: &Call, purpose: Purpose) -> Result<(Seat, Agreement), Failure> {
        self.offers = self.offers.wrapping_add(1);
        self.is_standing_by = false;
        let seat = call.port.seat();
        let offer = Offer::new(purpose, self.offers);
        (self.tell)(ServerMessage::Offer(offer.write(&seat.local)));
        (self.tell)(ServerMessage::EndOfCandidates);
        let answered = async {
            loop {
                match offer.read_answer(&self.answers.recv().await.ok_or(Failure::Abandoned)?) {
                    Err(SdpError::OtherOffer) if self.offers > 1 => {}
                    agreement => return Ok::<_, Failure>(agreement?),
                }
            }
        };
        Ok((seat, timeout(PATIENCE, answered).await.map_err(|_| Failure::NoAnswer)??))
    }
}
