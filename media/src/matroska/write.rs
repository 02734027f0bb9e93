use super::{
    CODEC_IDS, WAVE_CODEC_ID, WAVE_TAGS,
    ebml::{self, element, open, uint},
};
use crate::{Codec, Kind, Language, MILLISECOND, Micros, Sample, Track, rescale};

/// Why a track cannot be carried, if it cannot.
pub fn why_unsupported(track: &Track) -> Option<&'static str> {
    (track.kind() == Kind::Meta).then_some("metadata travels only on .raw")
}

pub fn why_not_in_webm(track: &Track) -> Option<&'static str> {
    let is_foreign = !matches!(track.codec, Codec::Vp8 | Codec::Vp9 | Codec::Av1 | Codec::Opus);
    why_unsupported(track).or(is_foreign.then_some("WebM holds only VP8, VP9, AV1 and Opus"))
}

/// Everything before the first cluster. It is WebM if the codecs allow.
pub fn init(tracks: &[Track]) -> Vec<u8> {
    write_init(tracks, MILLISECOND)
}

/// With times in microseconds, which place audio to the sample. Players expect milliseconds.
pub fn precise_init(tracks: &[Track]) -> Vec<u8> {
    write_init(tracks, 1)
}

fn write_init(tracks: &[Track], tick: Micros) -> Vec<u8> {
    const DOC_TYPE: u32 = 0x4282;
    const VERSIONS: [(u32, u64); 2] = [(0x4287, 4), (0x4285, 2)];
    const APPLICATIONS: [u32; 2] = [0x4d80, 0x5741];
    let kind = if tracks.iter().all(|track| why_not_in_webm(track).is_none()) { "webm" } else { "matroska" };
    let versions = VERSIONS.map(|(id, version)| uint(id, version)).concat();
    let header = element(ebml::HEADER, &[&element(DOC_TYPE, &[kind.as_bytes()]), &versions]);
    let endless_segment = [&ebml::SEGMENT.to_be_bytes()[..], &[1], &[0xff; 7]].concat();
    let makers = APPLICATIONS.map(|id| element(id, &[b"weir"])).concat();
    let info = element(ebml::INFO, &[&uint(ebml::TIMESTAMP_SCALE, 1000 * tick as u64), &makers]);
    let entries: Vec<u8> = tracks.iter().flat_map(track_entry).collect();
    [header, endless_segment, info, element(ebml::TRACKS, &[&entries])].concat()
}

fn track_entry(track: &Track) -> Vec<u8> {
    const TRACK_UID: u32 = 0x73c5;
    const PIXEL_WIDTH: u32 = 0xb0;
    const PIXEL_HEIGHT: u32 = 0xba;
    let number = u64::from(track.id) + 1;
    let is_video = track.kind() == Kind::Video;
    let details = if is_video {
        element(
            ebml::VIDEO,
            &[&uint(PIXEL_WIDTH, track.width.into()), &uint(PIXEL_HEIGHT, track.height.into()), &projection(track)],
        )
    } else {
        let rate = element(ebml::SAMPLING_FREQUENCY, &[&f64::from(track.sample_rate).to_be_bytes()]);
        let depth = if track.codec == Codec::Pcm { uint(ebml::BIT_DEPTH, 16) } else { Vec::new() };
        element(ebml::AUDIO, &[&rate, &uint(ebml::CHANNELS, track.channels.into()), &depth])
    };
    let name = CODEC_IDS.iter().find(|(codec, _)| *codec == track.codec).map_or(WAVE_CODEC_ID, |(_, name)| name);
    let private = if name == WAVE_CODEC_ID { &wave_format(track) } else { track.codec_private() };
    let private = if private.is_empty() { Vec::new() } else { element(ebml::CODEC_PRIVATE, &[private]) };
    let numbers = [(ebml::TRACK_NUMBER, number), (TRACK_UID, number), (ebml::TRACK_TYPE, if is_video { 1 } else { 2 })];
    let numbers = numbers.map(|(id, value)| uint(id, value)).concat();
    // Without the element, a track is taken for English.
    let language = track.language.as_ref().map_or("und", Language::as_str);
    let language = element(ebml::LANGUAGE, &[language.as_bytes()]);
    element(
        ebml::TRACK_ENTRY,
        &[&numbers, &language, &element(ebml::CODEC_ID, &[name.as_bytes()]), &private, &delay(track), &details],
    )
}

fn projection(track: &Track) -> Vec<u8> {
    let roll: f64 = match track.rotation {
        90 => -90.0,
        180 => 180.0,
        270 => 90.0,
        _ => return Vec::new(),
    };
    element(ebml::PROJECTION, &[&element(ebml::POSE_ROLL, &[&roll.to_be_bytes()])])
}

/// For G.711, which has a byte for each sample.
fn wave_format(track: &Track) -> Vec<u8> {
    let tag = WAVE_TAGS.iter().find(|(codec, _)| *codec == track.codec).map_or(0, |(_, tag)| *tag);
    let channels = u16::from(track.channels).to_le_bytes();
    let byte_rate = track.sample_rate.saturating_mul(track.channels.into());
    [
        &tag.to_le_bytes()[..],
        &channels,
        &track.sample_rate.to_le_bytes(),
        &byte_rate.to_le_bytes(),
        &channels,
        &[8, 0, 0, 0],
    ]
    .concat()
}

/// Browsers want Opus's pre-skip stated twice.
fn delay(track: &Track) -> Vec<u8> {
    const CODEC_DELAY: u32 = 0x56aa;
    match track.init.get(10..12) {
        Some(&[low, high]) if track.codec == Codec::Opus => {
            uint(CODEC_DELAY, rescale(u16::from_le_bytes([low, high]).into(), 48_000, 1_000_000_000) as u64)
        }
        _ => Vec::new(),
    }
}

/// A cluster, up to the frame's data.
pub fn frame_header(sample: &Sample) -> Vec<u8> {
    write_frame_header(sample, MILLISECOND)
}

/// For a stream that began with [`precise_init`].
pub fn precise_frame_header(sample: &Sample) -> Vec<u8> {
    write_frame_header(sample, 1)
}

fn write_frame_header(sample: &Sample, tick: Micros) -> Vec<u8> {
    const INVISIBLE: u8 = 8;
    let frame = &sample.frame;
    let size = sample.frame.data.len();
    let [shown, duration] =
        [frame.dts + frame.cts_offset, frame.duration].map(|time| rescale(time.max(0), tick, 1) as u64);
    let reference = if frame.is_key { Vec::new() } else { element(ebml::REFERENCE_BLOCK, &[&[0xff]]) };
    let flags = if frame.is_hidden { INVISIBLE } else { 0 };
    let block = open(ebml::BLOCK, &[&ebml::number(usize::from(frame.track) + 1), &[0, 0, flags]], size);
    let group = open(ebml::BLOCK_GROUP, &[&uint(ebml::BLOCK_DURATION, duration), &reference, &block], size);
    open(ebml::CLUSTER, &[&uint(ebml::TIMESTAMP, shown), &group], size)
}
