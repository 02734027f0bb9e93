//! Measures what a stream's encoder sends, from the frames that the node still has.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};
use utoipa::ToSchema;
use weir_core::{
    CloseReason, Media,
    feed::{Form, Start},
    grant::PlayGrant,
    subscriber::{Event, SubscribeOptions},
};
use weir_media::{Kind, Micros, SECOND, Sample, Track, Tracks};

/// How far back the answer reaches.
const SPAN_SECONDS: i64 = 60;
const MAX_KEYFRAMES: usize = 256;
const READ_TIMEOUT: Duration = Duration::from_secs(3);
const CATCH_UP_CHECK: Duration = Duration::from_millis(50);

/// Times are in seconds on the stream's own clock. Video figures are those of the largest picture.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Health {
    tracks: Vec<TrackView>,
    /// Each whole second of the last minute, as far as the live window holds it, oldest first
    seconds: Vec<Second>,
    /// When the keyframes of that time came
    keyframes: Vec<f64>,
    /// Whether pictures are sent in another order than they are shown
    has_b_frames: bool,
    /// For how many seconds the next media has been overdue
    silence: f64,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
struct TrackView {
    /// `video`, `audio` or `meta`
    kind: String,
    codec: String,
    /// These four are 0 where they do not apply
    width: u16,
    height: u16,
    sample_rate: u32,
    channels: u8,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
struct Second {
    time: i64,
    /// Of all tracks
    bits: u64,
    /// Of video
    frames: u32,
}

#[derive(Default)]
struct Tally {
    tracks: Tracks,
    seconds: BTreeMap<i64, Second>,
    keyframes: VecDeque<Micros>,
    last_shown: Option<Micros>,
    reordered_at: Option<Micros>,
}

pub(super) async fn measure(media: &Media, grant: PlayGrant, silence: Duration) -> Result<Health, CloseReason> {
    let options = SubscribeOptions { start: Start::WINDOW, ..SubscribeOptions::new(Form::Frames(None)) };
    let mut subscriber = media.subscribe(grant, options).await?;
    let mut tally = Tally::default();
    let deadline = Instant::now() + READ_TIMEOUT;
    while Instant::now() < deadline {
        match timeout(CATCH_UP_CHECK, subscriber.next()).await.ok().transpose()? {
            Some(Event::Item(item)) => item.sample().into_iter().for_each(|sample| tally.add(sample)),
            Some(_) => continue,
            None => {}
        }
        if subscriber.is_caught_up() {
            break;
        }
        tokio::task::consume_budget().await;
    }
    Ok(tally.finish(silence))
}

impl Tally {
    fn add(&mut self, Sample { tracks, frame }: &Sample) {
        self.tracks = tracks.clone();
        let videos = tracks.of_kind(Kind::Video);
        let is_video = videos.max_by_key(|track| track.pixels()).is_some_and(|track| track.id == frame.track);
        let time = frame.dts.div_euclid(SECOND);
        let second = self.seconds.entry(time).or_insert(Second { time, ..Second::default() });
        second.bits += 8 * frame.data.len() as u64;
        second.frames += u32::from(is_video);
        // The first and the last are not whole, and are left out in the end.
        if self.seconds.len() > SPAN_SECONDS as usize + 2 {
            self.seconds.pop_first();
        }
        if !is_video {
            return;
        }
        let shown = frame.dts.saturating_add(frame.cts_offset);
        if self.last_shown.replace(shown).is_some_and(|last| shown < last && !frame.is_key) {
            self.reordered_at = Some(frame.dts);
        }
        if frame.is_key {
            self.keyframes.push_back(frame.dts);
            self.keyframes.drain(..self.keyframes.len().saturating_sub(MAX_KEYFRAMES));
        }
    }

    fn finish(self, silence: Duration) -> Health {
        let end = self.seconds.keys().next_back().copied().unwrap_or(0);
        let start = self.seconds.keys().next().map_or(0, |first| first + 1).max(end - SPAN_SECONDS);
        let second = |time| self.seconds.get(&time).copied().unwrap_or(Second { time, ..Second::default() });
        let is_recent = |time: &Micros| time.div_euclid(SECOND) >= start - 1;
        Health {
            tracks: self.tracks.all().iter().map(TrackView::from).collect(),
            seconds: (start..end).map(second).collect(),
            keyframes: self.keyframes.iter().copied().filter(is_recent).map(|time| time as f64 / 1e6).collect(),
            has_b_frames: self.reordered_at.as_ref().is_some_and(is_recent),
            silence: silence.as_millis() as f64 / 1000.0,
        }
    }
}

impl From<&Track> for TrackView {
    fn from(track: &Track) -> Self {
        let &Track { width, height, sample_rate, channels, .. } = track;
        Self {
            kind: track.kind().name().into(),
            codec: track.codec.name().into(),
            width,
            height,
            sample_rate,
            channels,
        }
    }
}

#[cfg(test)]
mod tests {
    use weir_media::{Codec, Frame};

    use super::*;

    /// Ten pictures a second of 100 bytes each, with a keyframe every two seconds.
    fn health_of(tenths: impl Iterator<Item = i64>) -> Health {
        let tracks = Tracks::new(vec![Track::new(0, Codec::Vp8, Vec::new().into()).unwrap()], Vec::new());
        let mut tally = Tally::default();
        for tenth in tenths {
            let data = vec![0; 100].into();
            let frame = Frame { dts: tenth * SECOND / 10, is_key: tenth % 20 == 0, data, ..Frame::default() };
            tally.add(&Sample { tracks: tracks.clone(), frame });
        }
        tally.finish(Duration::ZERO)
    }

    #[test]
    fn only_whole_seconds_count_and_a_gap_is_shown_as_empty_ones() {
        let health = health_of((5..20).chain(30..45));
        let full = |time| Second { time, bits: 8000, frames: 10 };
        assert_eq!(health.seconds, [full(1), Second { time: 2, bits: 0, frames: 0 }, full(3)]);
        assert_eq!(health.keyframes, [4.0]);
        assert!(!health.has_b_frames);
    }

    #[test]
    fn the_answer_is_at_most_a_minute_long_whatever_the_clock_does() {
        assert_eq!(health_of(0..0).seconds, []);
        let long = health_of(0..3000);
        assert_eq!((long.seconds.len(), long.seconds[0].frames, long.keyframes.len()), (60, 10, 31));
        assert_eq!(health_of([0, 1 << 40].into_iter()).seconds.len(), 60);
    }
}
