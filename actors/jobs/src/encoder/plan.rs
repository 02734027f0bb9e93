//! What is to be encoded, by the first frames of a source.

use weir_media::{Codec, Kind, SECOND, Sample, Tracks};
use weir_protocol::control::{Profile, Resolution};

use super::transcode::Rung;

/// How much of the source is read to learn its tracks and its frame rate.
const PROBE_FRAMES: usize = 1024;
const PROBE_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(crate) struct Probe {
    pub samples: Vec<Sample>,
    bytes: usize,
}

impl Probe {
    /// Returns whether that is enough.
    pub fn push(&mut self, sample: Sample) -> bool {
        let limit = if sample.tracks.first(Kind::Video).is_some() { SECOND } else { 3 * SECOND };
        let is_enough = self.samples.first().is_some_and(|start| sample.frame.dts - start.frame.dts >= limit);
        self.bytes += sample.frame.data.len();
        self.samples.push(sample);
        is_enough || self.samples.len() >= PROBE_FRAMES || self.bytes >= PROBE_BYTES
    }
}

pub(crate) struct Plan {
    /// The source is a rendition as it is, and needs no ffmpeg for that.
    pub copies_original: bool,
    pub rungs: Vec<Rung>,
}

impl Plan {
    pub fn of(profile: &Profile, tracks: &Tracks, picture: Resolution) -> Self {
        let [video, audio] = [Kind::Video, Kind::Audio].map(|kind| tracks.first(kind).map(|track| track.codec));
        let has_original = profile.has_original || video.is_none();
        let is_fit = video.is_none_or(Codec::has_units) && audio.is_none_or(|codec| codec == Codec::Aac);
        let ladder = if video.is_some() { profile.ladder(picture) } else { Vec::new() };
        let unfit = (has_original && !is_fit).then_some(Rung { resolution: picture, is_original: true });
        let scaled = ladder.into_iter().map(|resolution| Rung { resolution, is_original: false });
        Self { copies_original: has_original && is_fit, rungs: unfit.into_iter().chain(scaled).collect() }
    }
}

/// A source without video measures 0x0.
pub(crate) fn measure(first: &[Sample]) -> Option<Resolution> {
    let Some(video) = first.last()?.tracks.first(Kind::Video) else {
        return Some(Resolution { width: 0, height: 0, fps: None, kbps: None });
    };
    let times: Vec<_> =
        first.iter().filter(|sample| sample.frame.track == video.id).map(|sample| sample.frame.dts).collect();
    // The first steps of reordered video are made up.
    let steady = times.get(times.len().saturating_sub(2).min(2)..).filter(|times| times.len() > 1);
    let fps = steady.map_or(30.0, |times| {
        (times.len() - 1) as f64 * SECOND as f64 / (times[times.len() - 1] - times[0]).max(1) as f64
    });
    Some(Resolution {
        width: video.width.into(),
        height: video.height.into(),
        fps: Some(fps.round().clamp(1.0, 240.0) as u32),
        kbps: None,
    })
}
