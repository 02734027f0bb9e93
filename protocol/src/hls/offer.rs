//! Chooses the format in which a stream is offered, and works out what its tracks are like in it.

use weir_media::{Codec, Kind, Measure, Summary, Track, codec::aac, mp4, ts};

use super::names::{BurstDelay, Format, PartLength, Rendition};

const CONVERTED_BITS_PER_SECOND: u64 = 160_000;

/// A track as a player gets it: converted if need be, and with the container's share in its rates.
#[derive(Debug, Clone)]
pub struct Offered {
    pub rendition: Rendition,
    pub measure: Measure,
}

impl Offered {
    pub fn subtitles<'a>(tracks: impl IntoIterator<Item = &'a Track>) -> impl Iterator<Item = Self> {
        let offer =
            |(place, track)| Self { rendition: Rendition::Subtitles(place), measure: Measure::of_subtitles(track) };
        (0..=u8::MAX).zip(tracks).map(offer)
    }
}

fn tracks_of(summary: &Summary, kind: Kind) -> impl Iterator<Item = &Measure> + Clone {
    summary.measures.iter().map(|(_, measure)| measure).filter(move |measure| measure.track.kind() == kind)
}

impl Format {
    /// CMAF with all sound as AAC, or with Opus as it came.
    pub fn cmaf(summary: &Summary, keeps_opus: bool) -> Self {
        let is_kept =
            |audio: &Measure| audio.track.codec == Codec::Aac || keeps_opus && audio.track.codec == Codec::Opus;
        let videos = tracks_of(summary, Kind::Video).filter(|video| mp4::why_unsupported(&video.track).is_none());
        Self::Cmaf {
            tier: summary.tier,
            parts: PartLength::fitting(videos.map(|video| video.frame_rate)),
            converts_audio: !tracks_of(summary, Kind::Audio).all(is_kept),
            burst_delay: BurstDelay::covering(summary.burst_delay),
        }
    }

    /// For `master.m3u8`. Apple's players take H.265 only in CMAF.
    pub fn classic(summary: &Summary) -> Self {
        match tracks_of(summary, Kind::Video).any(|video| video.track.codec == Codec::H265) {
            true => Self::cmaf(summary, false),
            false => Self::Classic(summary.tier),
        }
    }

    pub fn why_unsupported(self, video: &Track) -> Option<&'static str> {
        if let Self::Classic(_) = self { ts::why_unsupported(video) } else { mp4::why_unsupported(video) }
    }

    pub fn offer(self, summary: &Summary) -> Vec<Offered> {
        let offer = |(place, measure): &(usize, Measure)| {
            let mut measure = measure.clone();
            let track = &measure.track;
            let rendition = Rendition::new(track.kind(), *place)?;
            if track.kind() == Kind::Video && self.why_unsupported(track).is_some() {
                return None;
            }
            let converts = !matches!(self, Self::Cmaf { converts_audio: false, .. });
            if converts && track.kind() == Kind::Audio && track.codec != Codec::Aac {
                let converted = Track::new(track.id, Codec::Aac, aac::USUAL_CONFIG.to_vec().into()).ok()?;
                measure.track = Track { language: track.language, ..converted };
                (measure.peak_rate, measure.average_rate) = (CONVERTED_BITS_PER_SECOND, CONVERTED_BITS_PER_SECOND);
            }
            measure.peak_rate = self.with_overhead(measure.peak_rate, measure.frame_rate);
            measure.average_rate = self.with_overhead(measure.average_rate, measure.frame_rate);
            Some(Offered { rendition, measure })
        };
        summary.measures.iter().filter_map(offer).chain(Offered::subtitles(&summary.subtitles)).collect()
    }

    /// MPEG-TS has a header in each packet, and a header and half a packet of stuffing for each frame.
    fn with_overhead(self, bits_per_second: u64, frame_rate: f64) -> u64 {
        let (factor, per_frame, per_second) =
            if let Self::Classic(_) = self { (188.0 / 184.0, 130.0, 1000.0) } else { (1.0, 16.0, 700.0) };
        (bits_per_second as f64 * factor + 8.0 * (frame_rate * per_frame + per_second)) as u64
    }
}
