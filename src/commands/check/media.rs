//! Holds a segment's media to what its playlists say of it.

use bytes::{Buf, Bytes};
use weir_media::{
    Codec, Demuxer, Kind, MediaError, Micros, SECOND, Sample, TrackAssembler, VideoRange, mp4::Mp4Demuxer,
    ts::TsDemuxer,
};
use weir_protocol::conformance::{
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

pub fn check_webvtt(file: &[u8]) -> Option<Breach> {
    let text = String::from_utf8_lossy(file).replace("\r\n", "\n");
    let head = text.trim_start_matches('\u{feff}').split("\n\n").next().unwrap_or_default();
    let is_sound = head.starts_with("WEBVTT") && head.contains("\nX-TIMESTAMP-MAP=");
    (!is_sound).then(|| ("WebVTT has its header and X-TIMESTAMP-MAP", head.chars().take(40).collect()))
}

/// Each part comes with its listed seconds. It lasts until the next one's first decode time.
pub fn check_parts(init: &[u8], parts: &[(f64, Bytes)]) -> Option<Breach> {
    let content = |data: &'_ [u8], name: &[u8; 4]| Some(data.windows(4).position(|own| own == name)? + 4);
    let clock = init.get(content(init, b"mdhd")?..)?;
    let timescale = clock.get(if clock.first()? == &1 { 20 } else { 12 }..)?.try_get_u32().ok()?;
    let start = |part: &[u8]| {
        let time = part.get(content(part, b"tfdt")?..)?;
        time.get(4..)?.try_get_uint(if time[0] == 1 { 8 } else { 4 }).ok()
    };
    parts.windows(2).find_map(|pair| {
        let seconds = start(&pair[1].1)?.wrapping_sub(start(&pair[0].1)?) as f64 / f64::from(timescale);
        let case = format!("{seconds:.3} s are listed as {} s", pair[0].0);
        ((seconds - pair[0].0).abs() > 0.01).then_some(("a part lasts as long as it is listed", case))
    })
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
