//! Learns a source's picture size and frame rate from its first frames.

use weir_media::{Kind, SECOND, Sample, ts};

use super::Resolution;

const MAX_FRAMES: usize = 1024;
const MAX_BYTES: usize = 64 << 20;

/// What a streaming server has learnt of a publish.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Picture {
    pub resolution: Resolution,
    /// MPEG-TS takes its video as it is.
    pub fits_ts: bool,
}

#[derive(Default)]
pub struct Probe {
    pub samples: Vec<Sample>,
    bytes: usize,
}

impl Probe {
    /// Returns whether that is enough.
    pub fn push(&mut self, sample: Sample) -> bool {
        let limit = if sample.tracks.first(Kind::Video).is_some() { SECOND } else { 3 * SECOND };
        let is_enough =
            self.samples.first().is_some_and(|start| sample.frame.dts.saturating_sub(start.frame.dts) >= limit);
        self.bytes += sample.frame.data.len();
        self.samples.push(sample);
        is_enough || self.samples.len() >= MAX_FRAMES || self.bytes >= MAX_BYTES
    }

    /// `None` if there are no frames.
    pub fn picture(&self) -> Option<Picture> {
        let video = self.samples.last()?.tracks.first(Kind::Video);
        let fits_ts = video.is_none_or(|video| ts::why_unsupported(video).is_none());
        Some(Picture { resolution: Resolution::measure(&self.samples)?, fits_ts })
    }
}

impl Resolution {
    /// A source without video measures 0x0. `None` if there are no frames.
    pub fn measure(first: &[Sample]) -> Option<Self> {
        let Some(video) = first.last()?.tracks.first(Kind::Video) else {
            return Some(Self::default());
        };
        let times: Vec<_> =
            first.iter().filter(|sample| sample.frame.track == video.id).map(|sample| sample.frame.dts).collect();
        // The first steps of reordered video are made up.
        let steady = times.get(times.len().saturating_sub(2).min(2)..).filter(|times| times.len() > 1);
        let fps = steady.map_or(30.0, |times| {
            (times.len() - 1) as f64 * SECOND as f64 / times[times.len() - 1].saturating_sub(times[0]).max(1) as f64
        });
        let fps = Some(fps.round().clamp(1.0, 240.0) as u32);
        Some(Self { width: video.width.into(), height: video.height.into(), fps, kbps: None })
    }
}
