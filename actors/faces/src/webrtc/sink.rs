//! A viewer's connection as the play loop drives it.

use std::{
    future::poll_fn,
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use futures_util::{
    StreamExt,
    stream::{self, LocalBoxStream},
};
use tokio::{
    sync::watch,
    time::{Sleep, sleep},
};
use weir_core::{
    CloseReason, Subscriber,
    feed::Item,
    subscriber::{Event, Sink, Starved},
};
use weir_media::{
    Micros, SECOND,
    rtp::{Batch, Kind, Layers, Tracks},
};
use weir_protocol::{
    Epoch, Payload,
    webrtc::{Egress, Plain, sdp::Agreement, signaling::Quality},
};

use super::{call::Call, metrics::RtcMetrics, mux::IceEndpoint, peer::Peer};

/// A keyframe that is older is not worth catching up from.
const LONGEST_CATCH_UP: Micros = 12 * SECOND;
/// Some receivers drop what comes right behind the handshake.
const START_DELAY: Duration = Duration::from_millis(30);
/// A viewer that asks for a keyframe this soon has lost its first, and gets it once more.
const REPLAY_WINDOW: Duration = Duration::from_secs(3);
/// A starved viewer looks for a ladder no more often than this.
const LADDER_INTERVAL: Duration = Duration::from_secs(30);

/// One publisher's epoch, and what it sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Source {
    pub epoch: Option<Epoch>,
    pub tracks: Tracks,
}

/// `None` for what an earlier source left in the buffer, which is too late to show.
pub(super) fn read<'a>(item: &'a Item, subscriber: &Subscriber) -> Result<Option<(Source, &'a Batch)>, CloseReason> {
    let epoch = Some(item.position.epoch);
    match &item.payload {
        _ if epoch < subscriber.source().and_then(|source| source.epoch) => Ok(None),
        Payload::Rtp(batch) => Ok(Some((Source { epoch, tracks: batch.tracks }, batch))),
        _ => Err(CloseReason::SourceChanged),
    }
}

pub(super) struct RtpSink<'a> {
    pub egress: Egress,
    /// Set when the play loop was left because the link is too narrow for this stream.
    pub is_starved: bool,
    pub notes: Option<Arc<[String]>>,
    peer: Peer,
    source: Source,
    has_started: bool,
    /// Unset until the peer has connected.
    start_at: Option<Instant>,
    may_replay: bool,
    ladder_due: Instant,
    timer: Pin<Box<Sleep>>,
    qualities: LocalBoxStream<'static, Quality>,
    metrics: &'a RtcMetrics,
}

impl<'a> RtpSink<'a> {
    pub fn new(call: &'a Call, source: Source, endpoint: IceEndpoint, agreement: &Agreement) -> Self {
        let mut pins = call.quality.subscribe();
        pins.mark_changed();
        let next_pin = async |mut pins: watch::Receiver<Quality>| {
            pins.changed().await.ok()?;
            let quality = *pins.borrow_and_update();
            Some((quality, pins))
        };
        Self {
            egress: Egress::new(agreement, Instant::now()),
            is_starved: false,
            notes: None,
            peer: call.connect(endpoint, agreement),
            source,
            has_started: false,
            start_at: None,
            may_replay: true,
            ladder_due: Instant::now(),
            timer: Box::pin(sleep(Duration::ZERO)),
            qualities: stream::unfold(pins, next_pin).fuse().boxed_local(),
            metrics: &call.mux.metrics,
        }
    }

    /// The next items are of this source.
    pub fn switch_to(&mut self, source: Source) {
        self.source = source;
        self.has_started = false;
    }

    /// Runs `work`, unless the peer leaves or goes silent first.
    pub async fn meanwhile<T>(&mut self, work: impl Future<Output = Result<T, CloseReason>>) -> Result<T, CloseReason> {
        let listening = async {
            loop {
                poll_fn(|cx| self.peer.poll_receive(cx)).await?;
            }
        };
        tokio::select! {
            outcome = work => outcome,
            failure = listening => failure,
        }
    }

    fn start(&mut self, subscriber: &mut Subscriber) {
        let mut newest = None;
        let mut keyed = [false; Layers::MAX];
        let items = subscriber.take_recent(|item| {
            let Payload::Rtp(batch) = &item.payload else { return true };
            let (time, layers) = *newest.get_or_insert((item.stamp.time, batch.layers));
            keyed[batch.layer] |= batch.has_keyframe && batch.kind == Kind::Video;
            // With layers, a second of them tells which is which.
            let has_rates = !layers.is_layered() || time - item.stamp.time >= SECOND;
            let has_keys = batch.tracks.video.is_none() || layers.iter().all(|layer| keyed[layer]);
            has_keys && has_rates || time - item.stamp.time > LONGEST_CATCH_UP
        });
        let of_source =
            |item: &'_ Arc<Item>| matches!(read(item, subscriber), Ok(Some((source, _))) if source == self.source);
        let items: Vec<_> = items.into_iter().filter(of_source).collect();
        let span = items.first().zip(items.last()).map_or(0, |(first, last)| last.stamp.time - first.stamp.time);
        let recent: Vec<_> = items.iter().filter_map(|item| Some(read(item, subscriber).ok()??.1)).collect();
        self.egress.start(&recent, Duration::from_micros(span.unsigned_abs()), Instant::now());
        self.has_started = true;
    }
}

impl Sink for RtpSink<'_> {
    const BATCH: usize = Layers::MAX;

    fn poll_client(&mut self, cx: &mut Context<'_>, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        while let Poll::Ready(Some(Quality(place))) = self.qualities.poll_next_unpin(cx) {
            self.egress.pin(place.map(Into::into), Instant::now());
        }
        while let Poll::Ready((plain, now)) = self.peer.poll_receive(cx)? {
            let Plain::Rtcp(packets) = plain else { continue };
            let (resent, wants_keyframe) = self.egress.read_rtcp(&packets, &mut self.peer.secure, Instant::now());
            self.metrics.resent.inc_by(resent);
            if wants_keyframe {
                let is_early = self.has_started && self.start_at.is_some_and(|start| now < start + REPLAY_WINDOW);
                if is_early && mem::take(&mut self.may_replay) {
                    self.has_started = false;
                }
                subscriber.request_keyframe();
            }
            if self.egress.is_starved() && now >= self.ladder_due {
                self.ladder_due = now + LADDER_INTERVAL;
                self.is_starved = true;
                return Err(CloseReason::SourceChanged);
            }
        }
        if !self.has_started && self.peer.secure.is_connected() {
            let start_at = *self.start_at.get_or_insert_with(|| Instant::now() + START_DELAY);
            self.timer.as_mut().reset(start_at.into());
            if self.timer.as_mut().poll(cx).is_ready() {
                self.start(subscriber);
            }
        }
        Ok(())
    }

    fn send(&mut self, event: Event, subscriber: &mut Subscriber) -> Result<usize, CloseReason> {
        match event {
            Event::Item(item) => match read(&item, subscriber)? {
                Some((source, _)) if source != self.source => return Err(CloseReason::SourceChanged),
                Some((_, batch)) if self.has_started => {
                    let now = Instant::now();
                    if self.egress.take(batch, &mut self.peer.secure, now) {
                        self.egress.transmit(&mut self.peer.secure, now);
                        return Ok(item.len());
                    }
                }
                _ => {}
            },
            Event::Gap(_) => self.egress.restart(),
            Event::Notes(notes) => self.notes = Some(notes),
            _ => {}
        }
        Ok(0)
    }

    fn take_written(&mut self) -> Option<usize> {
        Some(self.egress.take_sent())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        self.peer.poll_flush(cx).map(Ok)
    }

    fn on_idle(&mut self, cx: &mut Context<'_>, _: Starved, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        if !self.has_started {
            return Ok(());
        }
        let now = Instant::now();
        if let Some(due) = self.egress.transmit(&mut self.peer.secure, now) {
            self.timer.as_mut().reset(due.into());
            if self.timer.as_mut().poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
        if self.egress.take_keyframe_request(now) {
            subscriber.request_keyframe();
        }
        if let switches @ 1.. = self.egress.take_switches() {
            self.metrics.layer_switches.inc_by(switches);
        }
        Ok(())
    }
}
