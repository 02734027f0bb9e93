use super::{
    CODEC_IDS,
    ebml::{self, element, open, uint},
};
use crate::{Codec, Kind, Language, MILLISECOND, Sample, Track, rescale};

/// Why a track cannot be carried, if it cannot.
pub fn why_unsupported(track: &Track) -> Option<&'static str> {
    (track.kind() == Kind::Meta).then_some("metadata travels only on .raw")
}

pub fn why_not_in_webm(track: &Track) -> Option<&'static str> {
    let is_foreign = matches!(track.codec, Codec::H264 | Codec::H265 | Codec::Aac);
    why_unsupported(track).or(is_foreign.then_some("WebM holds only VP8, VP9, AV1 and Opus"))
}

/// Everything before the first cluster. It is WebM if the codecs allow.
pub fn init(tracks: &[Track]) -> Vec<u8> {
    const DOC_TYPE: u32 = 0x4282;
    const VERSIONS: [(u32, u64); 2] = [(0x4287, 4), (0x4285, 2)];
    const APPLICATIONS: [u32; 2] = [0x4d80, 0x5741];
    let kind = if tracks.iter().all(|track| why_not_in_webm(track).is_none()) { "webm" } else { "matroska" };
    let versions = VERSIONS.map(|(id, version)| uint(id, version)).concat();
    let header = element(ebml::HEADER, &[&element(DOC_TYPE, &[kind.as_bytes()]), &versions]);
    let endless_segment = [&ebml::SEGMENT.to_be_bytes()[..], &[1], &[0xff; 7]].concat();
    let makers = APPLICATIONS.map(|id| element(id, &[b"weir"])).concat();
    let info = element(ebml::INFO, &[&uint(ebml::TIMESTAMP_SCALE, 1_000_000), &makers]);
    let entries: Vec<u8> = tracks.iter().flat_map(track_entry).collect();
    [header, endless_segment, info, element(ebml::TRACKS, &[&entries])].concat()
}

fn track_entry(track: &Track) -> Vec<u8> {
    const TRACK_UID: u32 = 0x73c5;
    const VIDEO: [u32; 3] = [0xe0, 0xb0, 0xba];
    const AUDIO: [u32; 3] = [0xe1, 0xb5, 0x9f];
    let number = u64::from(track.id) + 1;
    let is_video = track.kind() == Kind::Video;
    let details = if is_video {
        element(VIDEO[0], &[&uint(VIDEO[1], track.width.into()), &uint(VIDEO[2], track.height.into())])
    } else {
        let rate = element(AUDIO[1], &[&f64::from(track.sample_rate).to_be_bytes()]);
        element(AUDIO[0], &[&rate, &uint(AUDIO[2], track.channels.into())])
    };
    let name = CODEC_IDS.iter().find(|(codec, _)| *codec == track.codec).map_or("", |(_, name)| name);
    let private = if track.init.is_empty() { Vec::new() } else { element(ebml::CODEC_PRIVATE, &[&track.init]) };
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
    const BLOCK_DURATION: u32 = 0x9b;
    let frame = &sample.frame;
    let size = sample.frame.data.len();
    let [shown, duration] =
        [frame.dts + frame.cts_offset, frame.duration].map(|time| rescale(time.max(0), MILLISECOND, 1) as u64);
    let reference = if frame.is_key { Vec::new() } else { element(ebml::REFERENCE_BLOCK, &[&[0xff]]) };
    let block = open(ebml::BLOCK, &[&ebml::number(usize::from(frame.track) + 1), &[0; 3]], size);
    let group = open(ebml::BLOCK_GROUP, &[&uint(BLOCK_DURATION, duration), &reference, &block], size);
    open(ebml::CLUSTER, &[&uint(ebml::TIMESTAMP, shown), &group], size)
}
