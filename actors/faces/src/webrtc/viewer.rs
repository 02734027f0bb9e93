//! From a stream to a peer.

use std::{
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use weir_core::{
    CloseReason, Hub, Subscriber,
    feed::{Form, Item},
    grant::PlayGrant,
    subscriber::{Event, Sink, Starved, SubscribeOptions},
};
use weir_media::rtp::{Batch, Tracks};
use weir_protocol::{
    Epoch, Payload,
    webrtc::{Egress, Plain, sdp::Agreement},
};

use super::{call::Call, metrics::RtcMetrics, peer::Peer, udp_mux::IceEndpoint};

const KEYFRAME_RETRY: Duration = Duration::from_secs(1);

/// One publisher's epoch, and what it sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Source {
    epoch: Epoch,
    pub tracks: Tracks,
}

/// What a viewer does when its stream gets another source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum OnNewSource {
    /// Its signaling can make a new offer.
    Stop,
    /// It goes on over the same connection, if the codecs allow.
    Follow,
}

pub(super) struct Viewer {
    subscriber: Subscriber,
    /// Which tracks are left out, and why.
    pub notes: Arc<[String]>,
}

impl Viewer {
    pub async fn open(hub: &Hub, grant: &PlayGrant) -> Result<Self, CloseReason> {
        // One buffered item describes the tracks.
        Ok(Self { subscriber: hub.subscribe(grant.clone(), SubscribeOptions::new(Form::Rtp)).await?, notes: [].into() })
    }

    /// Waits for the source to send something. Safe to cancel.
    pub async fn source(&mut self) -> Result<Source, CloseReason> {
        loop {
            match self.subscriber.next().await? {
                Event::Item(item) => {
                    if let Some((source, _)) = read(&item, &self.subscriber)? {
                        return Ok(source);
                    }
                }
                Event::Notes(notes) => self.notes = notes,
                _ => {}
            }
        }
    }

    pub async fn play(
        &mut self,
        call: &Call,
        source: Source,
        on_new_source: OnNewSource,
        endpoint: IceEndpoint,
        agreement: &Agreement,
    ) -> CloseReason {
        // What came while the peer was answering is of no use to it, and is not counted as missed.
        while let Some(Ok(_)) = self.source().now_or_never() {}
        let mut sink = RtpSink {
            peer: call.connect(endpoint, agreement),
            egress: Egress::new(agreement, Instant::now()),
            source,
            on_new_source,
            keyframe_due: Instant::now(),
            notes: &mut self.notes,
            metrics: &call.mux.metrics,
        };
        self.subscriber.play(&call.session, &mut sink).await
    }
}

/// `None` for what an earlier source left in the buffer, which is too late to show.
fn read<'a>(item: &'a Item, subscriber: &Subscriber) -> Result<Option<(Source, &'a Batch)>, CloseReason> {
    let epoch = item.position.epoch;
    match &item.payload {
        _ if Some(epoch) < subscriber.source().and_then(|source| source.epoch) => Ok(None),
        Payload::Rtp(batch) => Ok(Some((Source { epoch, tracks: batch.tracks }, batch))),
        _ => Err(CloseReason::SourceChanged),
    }
}

struct RtpSink<'a> {
    peer: Peer,
    egress: Egress,
    source: Source,
    on_new_source: OnNewSource,
    keyframe_due: Instant,
    notes: &'a mut Arc<[String]>,
    metrics: &'a RtcMetrics,
}

impl RtpSink<'_> {
    fn send_batch(&mut self, source: Source, batch: &Batch) -> Result<usize, CloseReason> {
        if source != self.source {
            if self.on_new_source == OnNewSource::Stop || !self.egress.can_carry(source.tracks) {
                return Err(CloseReason::SourceChanged);
            }
            self.source = source;
            self.egress.restart(true);
            self.keyframe_due = Instant::now();
        }
        let secure = &mut self.peer.secure;
        Ok(if secure.is_connected() { self.egress.send(batch, secure, Instant::now()) } else { 0 })
    }
}

impl Sink for RtpSink<'_> {
    const BATCH: usize = 1;

    fn poll_client(&mut self, cx: &mut Context<'_>, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        while let Poll::Ready((plain, _)) = self.peer.poll_receive(cx)? {
            if let Plain::Rtcp(packets) = plain {
                let (resent, wants_keyframe) = self.egress.read_rtcp(&packets, &mut self.peer.secure);
                self.metrics.resent.inc_by(resent);
                if wants_keyframe {
                    subscriber.request_keyframe();
                }
            }
        }
        Ok(())
    }

    fn send(&mut self, event: Event, subscriber: &mut Subscriber) -> Result<usize, CloseReason> {
        match event {
            Event::Item(item) => {
                return read(&item, subscriber)?.map_or(Ok(0), |(source, batch)| self.send_batch(source, batch));
            }
            Event::Gap(_) if self.peer.secure.is_connected() => self.egress.restart(false),
            Event::Notes(notes) => *self.notes = notes,
            _ => {}
        }
        Ok(0)
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        self.peer.poll_flush(cx).map(Ok)
    }

    fn on_idle(&mut self, _: &mut Context<'_>, _: Starved, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        if self.peer.secure.is_connected() && self.egress.awaits_keyframe() && Instant::now() >= self.keyframe_due {
            subscriber.request_keyframe();
            self.keyframe_due = Instant::now() + KEYFRAME_RETRY;
        }
        Ok(())
    }
}
