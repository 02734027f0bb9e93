//! Holds a segment's media to what its playlists say of it.

use weir_media::{
    Codec, Demuxer, Kind, MediaError, Micros, SECOND, Sample, TrackAssembler, VideoRange, mp4::Mp4Demuxer,
    ts::TsDemuxer,
};

use super::{
    Breach,
    playlist::Segment,
    variants::{Declared, has_codec},
};

/// In seconds. Sound is cut a frame after the picture, and a last picture's duration is a guess.
const TOLERANCE: f64 = 0.25;

/// Without an init segment, it is MPEG-TS. Pictures before the first keyframe are left out.
pub fn read(init: Option<&[u8]>, data: &[u8]) -> Result<Vec<Sample>, MediaError> {
    let mut assembler = TrackAssembler::default();
    match init {
        Some(init) => Mp4Demuxer::default().push(&[init, data].concat(), &mut assembler)?,
        None => {
            let mut demuxer = TsDemuxer::default();
            demuxer.push(data, &mut assembler).and_then(|()| demuxer.flush(true, &mut assembler))?;
        }
    }
    assembler.start();
    Ok(std::iter::from_fn(|| assembler.pop()).collect())
}

/// When the segment begins, if its first frames could be read.
pub fn start(samples: &[Sample]) -> Option<Micros> {
    let first = samples.iter().map(|sample| sample.frame.dts).min()?;
    let has_video = samples[0].tracks.first(Kind::Video).is_some();
    let picture = samples.iter().find(|sample| sample.track().kind() == Kind::Video).map(|sample| sample.frame.dts);
    if has_video { picture.filter(|picture| picture - first < SECOND / 4) } else { Some(first) }
}

/// `expected` is where the segment before it ended by its playlist.
pub fn check(samples: &[Sample], segment: &Segment, declared: &Declared, expected: Option<Micros>) -> Vec<Breach> {
    let mut breaches = Vec::new();
    let start = start(samples);
    if start.is_none() && declared.has_independent_segments {
        breaches.push(("an independent segment begins with a keyframe", segment.sequence.to_string()));
    }
    if let Some((start, expected)) = start.zip(expected) {
        // MPEG-TS counts to 2³³ at 90 kHz, and then begins again.
        let off = weir_media::ts::elapsed(expected, start) as f64 / SECOND as f64;
        if off.abs() > TOLERANCE {
            breaches.push(("a segment's media begins where the one before ends", format!("{off:+.3} s off")));
        }
    }
    let tracks = samples.last().map_or(&[][..], |last| last.tracks.all());
    for track in tracks.iter().filter(|track| track.kind() != Kind::Meta) {
        let codec = track.codec.name();
        if segment.map.is_none() && matches!(track.codec, Codec::H265 | Codec::Av1) {
            breaches.push(("H.265 and AV1 come in fragmented MP4", format!("{codec} is in MPEG-TS")));
        }
        let Some(variant) = declared.variant.as_ref().filter(|variant| variant.text("CODECS").is_some()) else {
            continue;
        };
        let mut listed = variant.text("CODECS").unwrap_or_default().split(',');
        if !listed.any(|name| Codec::from_name(name) == Some(track.codec)) && !has_codec(variant, "dv") {
            breaches.push(("CODECS names every codec of a variant", format!("{codec} is missing")));
        }
        let range = variant.text("VIDEO-RANGE").unwrap_or(VideoRange::Sdr.name());
        if track.range != VideoRange::Sdr && range != track.range.name() {
            breaches.push(("HDR has its VIDEO-RANGE", format!("{} is declared as {range}", track.range.name())));
        }
        if track.kind() == Kind::Video && variant.text("RESOLUTION").is_none() {
            breaches.push(("a variant with video has its RESOLUTION", format!("{}x{}", track.width, track.height)));
        }
    }
    breaches
}
