//! A stream's batches in, one viewer's packets out: of one layer at a time, and paced.

use std::{
    collections::VecDeque,
    mem,
    time::{Duration, Instant},
};

use rtc::rtcp::{
    payload_feedbacks::{full_intra_request::FullIntraRequest, picture_loss_indication::PictureLossIndication},
    transport_feedbacks::{transport_layer_cc::TransportLayerCc, transport_layer_nack::TransportLayerNack},
};
use weir_media::rtp::{Batch, Codec, Kind, Tracks};

use super::{Rtcp, Secure, is_due, layer_choice::LayerChoice, sdp::Agreement, track_sender::TrackSender};

const KEYFRAME_RETRY: Duration = Duration::from_secs(1);
/// This much of the pace may go out at once, so that an ordinary frame takes one system call and no timer.
const BURST: Duration = Duration::from_millis(30);
const PROBE_TICK: Duration = Duration::from_millis(20);
/// With its headers.
const PADDING_BYTES: usize = 290;
/// Batches that wait for their turn. Past this, the viewer goes on at the next keyframe.
const MAX_QUEUED: usize = 4096;
/// A viewer that has more than this to catch up on asks for a new keyframe, which may well come sooner.
const SHORT_BACKLOG: usize = 30;

pub struct Egress {
    audio: Option<TrackSender>,
    video: Option<Video>,
    /// Bytes of media, since they were last taken.
    sent: usize,
}

struct Video {
    sender: TrackSender,
    choice: LayerChoice,
    /// Unset while waiting for a keyframe.
    layer: Option<usize>,
    queue: VecDeque<Batch>,
    /// When the pace has made up for what was sent.
    free_at: Instant,
    /// Set while old frames go out faster than they were made. It holds the timestamp of the last.
    catch_up: Option<Option<u32>>,
    /// The layer whose keyframe was last asked for, and when to ask again.
    asked: (Option<usize>, Instant),
    switches: u64,
}

impl Egress {
    pub fn new(agreement: &Agreement, now: Instant) -> Self {
        let sender = |kind| {
            let format = agreement.formats.iter().find(|format| format.codec.kind() == kind)?;
            Some(TrackSender::new(*format, agreement, now))
        };
        let video = sender(Kind::Video).map(|sender| Video {
            sender,
            choice: LayerChoice::new(now),
            layer: None,
            queue: VecDeque::new(),
            free_at: now,
            catch_up: None,
            asked: (None, now),
            switches: 0,
        });
        Self { audio: sender(Kind::Audio), video, sent: 0 }
    }

    pub fn video_codec(&self) -> Option<Codec> {
        self.video.as_ref().map(|video| video.sender.format.codec)
    }

    /// Whether this connection can go on with a source that has these tracks.
    pub fn can_carry(&self, source: Tracks) -> bool {
        let video = self.video_codec().zip(source.video);
        video.map_or(self.audio.is_some() && source.audio.is_some(), |(agreed, source)| agreed.accepts(source))
    }

    /// Begins on a source, from the last keyframe among its `recent` batches, which cover `span`.
    pub fn start(&mut self, recent: &[&Batch], span: Duration, now: Instant) {
        self.restart();
        self.audio.iter_mut().for_each(TrackSender::retime);
        let Some(video) = &mut self.video else { return };
        video.sender.retime();
        let codec = video.sender.format.codec;
        let pictures = || recent.iter().copied().filter(|batch| is_video_in(codec, batch));
        video.choice.restart(pictures(), span, now);
        for batch in pictures().filter(|batch| batch.layer == video.choice.target) {
            if batch.has_keyframe {
                video.queue.clear();
                video.layer = Some(batch.layer);
            }
            video.queue.extend(video.layer.map(|_| batch.clone()));
        }
        video.catch_up = video.layer.map(|_| None);
    }

    /// Batches were missed, so video goes on at the next keyframe.
    pub fn restart(&mut self) {
        self.audio.iter_mut().for_each(TrackSender::restart);
        self.video.iter_mut().for_each(Video::stop);
    }

    /// `place` counts from the best layer. `None` leaves the choice to the link.
    pub fn pin(&mut self, place: Option<usize>, now: Instant) {
        if let Some(video) = &mut self.video {
            video.choice.pinned = place;
            video.choice.choose(now);
        }
    }

    /// Returns whether the batch is for this viewer. Call [`Egress::transmit`] after it.
    pub fn take(&mut self, batch: &Batch, secure: &mut Secure, now: Instant) -> bool {
        match (&mut self.audio, &mut self.video) {
            (Some(audio), _) if batch.kind == Kind::Audio => {
                self.sent += audio.send(batch, true, secure, now);
                true
            }
            (_, Some(video)) if is_video_in(video.sender.format.codec, batch) => video.take(batch, now),
            _ => false,
        }
    }

    /// Sends what is due, and returns when to call it again, unless a batch or a report comes before.
    pub fn transmit(&mut self, secure: &mut Secure, now: Instant) -> Option<Instant> {
        let video = self.video.as_mut()?;
        self.sent += video.send_queued(secure, now);
        if video.layer == Some(video.choice.target) && video.sender.feedback.is_some() {
            (0..video.choice.padding_due(PADDING_BYTES, now)).for_each(|_| video.sender.pad(secure, now));
        }
        let probe = video.choice.is_probing().then_some(now + PROBE_TICK);
        (!video.queue.is_empty()).then(|| video.free_at - BURST / 2).or(probe)
    }

    /// Returns the packets that were sent again, and whether the viewer wants a keyframe.
    pub fn read_rtcp(&mut self, packets: &Rtcp, secure: &mut Secure, now: Instant) -> (u64, bool) {
        let Some(video) = &mut self.video else { return (0, false) };
        let mut resent = 0;
        let mut wants_keyframe = false;
        for packet in packets.iter().map(|packet| packet.as_any()) {
            wants_keyframe |= packet.is::<PictureLossIndication>() || packet.is::<FullIntraRequest>();
            resent +=
                packet.downcast_ref::<TransportLayerNack>().map_or(0, |nack| video.sender.resend(nack, secure, now));
            packet.downcast_ref::<TransportLayerCc>().into_iter().for_each(|report| video.read_arrivals(report, now));
        }
        (resent, wants_keyframe)
    }

    /// Whether to ask the source for a keyframe now.
    pub fn take_keyframe_request(&mut self, now: Instant) -> bool {
        let Some(video) = &mut self.video else { return false };
        let target = video.choice.target;
        let needs_one = video.layer != Some(target) || video.queue.len() > SHORT_BACKLOG && video.catch_up.is_some();
        let wanted = needs_one.then_some(target);
        if mem::replace(&mut video.asked.0, wanted) != wanted {
            video.asked.1 = now;
        }
        needs_one && is_due(&mut video.asked.1, KEYFRAME_RETRY, now)
    }

    /// Whether the link is too narrow for even the lowest layer.
    pub fn is_starved(&self) -> bool {
        self.video.as_ref().is_some_and(|video| video.choice.is_starved())
    }

    pub fn take_sent(&mut self) -> usize {
        mem::take(&mut self.sent)
    }

    /// How often the viewer has been moved to another layer, since the last call.
    pub fn take_switches(&mut self) -> u64 {
        self.video.as_mut().map_or(0, |video| mem::take(&mut video.switches))
    }
}

fn is_video_in(codec: Codec, batch: &Batch) -> bool {
    batch.kind == Kind::Video && batch.tracks.video.is_some_and(|source| codec.accepts(source))
}

impl Video {
    fn stop(&mut self) {
        self.layer = None;
        self.queue.clear();
        self.sender.restart();
        if self.catch_up.take().is_some() {
            self.sender.retime();
        }
    }

    fn take(&mut self, batch: &Batch, now: Instant) -> bool {
        self.choice.note(batch, now);
        let is_switch = self.layer != Some(batch.layer);
        if batch.has_keyframe && batch.layer == self.choice.target && (is_switch || self.catch_up.is_some()) {
            self.switches += u64::from(is_switch && self.layer.is_some());
            self.stop();
            self.layer = Some(batch.layer);
            // Each layer has a clock of its own.
            if batch.layers.is_layered() {
                self.sender.retime();
            }
        }
        if self.queue.len() >= MAX_QUEUED {
            self.stop();
        }
        let is_wanted = self.layer == Some(batch.layer);
        self.queue.extend(is_wanted.then(|| batch.clone()));
        is_wanted
    }

    fn send_queued(&mut self, secure: &mut Secure, now: Instant) -> usize {
        let mut bytes = 0;
        while self.free_at <= now + BURST
            && let Some(batch) = self.queue.pop_front()
        {
            // Old frames are stamped as they leave, so that the receiver shows them at once and expects no delay.
            if let Some(last) = &mut self.catch_up {
                let timestamp = batch.packets().next().map(|packet| packet.timestamp);
                if timestamp.zip(*last).is_none_or(|(next, last)| next.wrapping_sub(last) as i32 > 0) {
                    *last = timestamp;
                    self.sender.retime();
                }
            }
            bytes += self.sender.send(&batch, self.catch_up.is_none(), secure, now);
            let time = Duration::from_secs_f64(batch.bytes().len() as f64 * 8.0 / self.choice.pace().max(1e5));
            self.free_at = self.free_at.max(now) + time;
        }
        self.catch_up.take_if(|_| self.queue.is_empty());
        bytes
    }

    fn read_arrivals(&mut self, report: &TransportLayerCc, now: Instant) {
        let Some(reading) = self.sender.feedback.as_mut().and_then(|feedback| feedback.estimator.read(report, now))
        else {
            return;
        };
        self.choice.read(reading, now);
        let (Some(capacity), Some(layer)) = (reading.capacity, self.layer) else { return };
        // What cannot arrive in time would only hold up the keyframe that the viewer is now waiting for.
        let is_leaving = layer != self.choice.target && self.choice.rate_of(layer) > capacity;
        if is_leaving || self.catch_up.is_some() {
            self.switches += u64::from(is_leaving);
            self.stop();
        }
    }
}
