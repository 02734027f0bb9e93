//! The audio and video messages of RTMP, which are FLV tags. Codecs beyond H.264 and AAC are Enhanced RTMP's.

use bytes::{Buf, BufMut, Bytes};

use crate::{
    Codec, CodedFrame, Kind, MILLISECOND, MediaError, Micros, Sample, Track, TrackAssembler, Tracks, codec::vpx,
    rescale, take,
};

pub const VIDEO_TRACK: u8 = 0;
pub const AUDIO_TRACK: u8 = 1;
pub const DATA_TRACK: u8 = 2;
const LEGACY_H264: u8 = 7;
/// Not in any standard, and widely used before Enhanced RTMP.
const LEGACY_H265: u8 = 12;
const LEGACY_AAC: u8 = 10;
const ENHANCED_AUDIO: u8 = 9;
const INIT: u8 = 0;
const FRAME: u8 = 1;
const FRAME_WITHOUT_OFFSET: u8 = 3;
const NAMES: [(Codec, &[u8; 4]); 7] = [
    (Codec::H264, b"avc1"),
    (Codec::H265, b"hvc1"),
    (Codec::Vp8, b"vp08"),
    (Codec::Vp9, b"vp09"),
    (Codec::Av1, b"av01"),
    (Codec::Aac, b"mp4a"),
    (Codec::Opus, b"Opus"),
];

/// Why a track cannot be carried, if it cannot.
pub fn why_unsupported(track: &Track) -> Option<&'static str> {
    (track.codec == Codec::Vp8).then_some("RTMP players do not take VP8")
}

/// Tracks are found from the media, since the metadata may come late or never.
pub fn read(kind: Kind, time: Micros, tag: &Bytes, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
    const COMMAND_FRAME: u8 = 5;
    let Some((&first, mut rest)) = tag.split_first() else { return Ok(()) };
    let is_video = kind == Kind::Video;
    let high = first >> 4;
    let low = first & 0xf;
    let is_enhanced = if is_video { high & 8 != 0 } else { high == ENHANCED_AUDIO };
    let (codec, packet) = match (is_video, is_enhanced, high, low) {
        (true, _, _, _) if high & 7 == COMMAND_FRAME => return Ok(()),
        (_, true, _, INIT | FRAME | FRAME_WITHOUT_OFFSET) => {
            let name = take(&mut rest, 4)?;
            let known = NAMES.iter().find(|(codec, known)| name == *known && codec.kind() == kind);
            (known.map(|(codec, _)| *codec).ok_or_else(|| String::from_utf8_lossy(name).into_owned()), low)
        }
        (_, true, _, _) => return Ok(()),
        (true, _, _, LEGACY_H264) => (Ok(Codec::H264), rest.try_get_u8()?),
        (true, _, _, LEGACY_H265) => (Ok(Codec::H265), rest.try_get_u8()?),
        (false, _, LEGACY_AAC, _) => (Ok(Codec::Aac), rest.try_get_u8()?),
        (false, _, 2, _) => (Err("MP3".into()), FRAME),
        _ => (Err(format!("FLV {} codec {}", kind.name(), if is_video { low } else { high })), FRAME),
    };
    let Ok(codec) = codec.inspect_err(|name| assembler.reject(name)) else { return Ok(()) };
    let has_offset = codec.has_units() && (!is_enhanced || packet == FRAME);
    let offset = if has_offset { rest.try_get_int(3)? * MILLISECOND } else { 0 };
    let track = if is_video { VIDEO_TRACK } else { AUDIO_TRACK };
    if packet == INIT || assembler.codec_of(track) != Some(codec) {
        assembler.declare(track, codec, if packet == INIT { rest } else { &[] })?;
    }
    match packet {
        FRAME | FRAME_WITHOUT_OFFSET => assembler.add(CodedFrame {
            track,
            dts: time,
            cts_offset: offset,
            is_key: high & 7 == 1,
            data: tag.slice_ref(rest),
        }),
        _ => Ok(()),
    }
}

fn header(codec: Codec, packet: u8, is_key: bool, offset_millis: i64) -> Vec<u8> {
    let picture = if is_key { 0x10 } else { 0x20 };
    let name = NAMES.iter().find(|(known, _)| *known == codec).map_or(&[][..], |(_, name)| *name);
    let mut header = match codec {
        Codec::H264 => vec![picture | LEGACY_H264, packet],
        Codec::Aac => vec![LEGACY_AAC << 4 | 0xf, packet],
        Codec::Opus => [&[ENHANCED_AUDIO << 4 | packet], name].concat(),
        _ => [&[0x80 | picture | packet], name].concat(),
    };
    if codec == Codec::H264 || codec == Codec::H265 && packet == FRAME {
        header.put_int(offset_millis, 3);
    }
    header
}

/// The tag that sets up a track's decoder.
pub fn init(track: &Track) -> Vec<u8> {
    let config = if track.codec == Codec::Vp9 { &vpx::config(track)[..] } else { &track.init };
    [&header(track.codec, INIT, true, 0), config].concat()
}

/// A tag, up to the frame's data.
pub fn frame_header(sample: &Sample) -> Vec<u8> {
    let frame = &sample.frame;
    let [time, shown] = [frame.dts, frame.dts + frame.cts_offset].map(|time| rescale(time, MILLISECOND, 1));
    header(sample.track().codec, FRAME, frame.is_key, shown - time)
}

/// The start of a file.
pub fn file_header(tracks: &Tracks) -> [u8; 13] {
    let has = |kind| u8::from(tracks.first(kind).is_some());
    [b'F', b'L', b'V', 1, has(Kind::Audio) << 2 | has(Kind::Video), 0, 0, 0, 9, 0, 0, 0, 0]
}

/// Adds a tag to a file. One that its length field cannot hold is left out.
pub fn put_tag(file: &mut Vec<u8>, kind: Kind, time: Micros, parts: [&[u8]; 2]) {
    const HEADER_BYTES: usize = 11;
    let length = parts[0].len() + parts[1].len();
    if (1..1 << 24).contains(&length) {
        file.push(if kind == Kind::Video { 9 } else { 8 });
        file.put_uint(length as u64, 3);
        file.put_u32((rescale(time, MILLISECOND, 1) as u32).rotate_left(8));
        file.extend([0; 3]);
        parts.into_iter().for_each(|part| file.put_slice(part));
        file.put_u32((HEADER_BYTES + length) as u32);
    }
}
