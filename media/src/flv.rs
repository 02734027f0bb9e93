//! The audio and video messages of RTMP, which are FLV tags. Codecs beyond H.264 and AAC are Enhanced RTMP's.

use bytes::{Buf, BufMut, Bytes};

use crate::{
    Codec, CodedFrame, Kind, MILLISECOND, MediaError, Micros, Sample, Track, TrackAssembler, Tracks,
    codec::{nal, orientation, vpx},
    rescale, take,
};

pub const VIDEO_TRACK: u8 = 0;
pub const AUDIO_TRACK: u8 = 1;
pub const DATA_TRACK: u8 = 2;
pub const CUE_TRACK: u8 = 15;
pub const SUBTITLE_TRACK: u8 = 16;
const LEGACY_H264: u8 = 7;
/// Not in any standard, and widely used before Enhanced RTMP.
const LEGACY_H265: u8 = 12;
const LEGACY_MP3: u8 = 2;
const LEGACY_ALAW: u8 = 7;
const LEGACY_ULAW: u8 = 8;
const LEGACY_AAC: u8 = 10;
const LEGACY_MP3_8_KHZ: u8 = 14;
const ENHANCED_AUDIO: u8 = 9;
const G711_RATE: u32 = 8000;
const INIT: u8 = 0;
const FRAME: u8 = 1;
const FRAME_WITHOUT_OFFSET: u8 = 3;
/// Seven tracks of each kind, and one of data, are what a stream has room for.
const LAST_TRACK_NUMBER: u8 = 6;
const NAMES: [(Codec, &[u8; 4]); 10] = [
    (Codec::H264, b"avc1"),
    (Codec::H265, b"hvc1"),
    (Codec::Vp8, b"vp08"),
    (Codec::Vp9, b"vp09"),
    (Codec::Av1, b"av01"),
    (Codec::Aac, b"mp4a"),
    (Codec::Opus, b"Opus"),
    (Codec::Mp3, b".mp3"),
    (Codec::Ac3, b"ac-3"),
    (Codec::Eac3, b"ec-3"),
];

/// Why a track cannot be carried, if it cannot.
pub fn why_unsupported(track: &Track) -> Option<&'static str> {
    match track.codec {
        Codec::Vp8 => Some("RTMP players do not take VP8"),
        Codec::Pcm => Some("RTMP players do not take PCM, and this node has no ffmpeg to convert it"),
        _ if track.kind() == Kind::Meta => Some("RTMP players take no metadata"),
        Codec::Mp2 => Some("RTMP has no MP2, and this node has no ffmpeg to convert it"),
        Codec::Alaw | Codec::Ulaw if track.sample_rate != G711_RATE || track.channels > 2 => {
            Some("RTMP has G.711 only at 8 kHz, and this node has no ffmpeg to convert it")
        }
        _ => None,
    }
}

/// The FourCCs of the codecs that are read.
pub fn codec_names() -> impl Iterator<Item = &'static str> {
    NAMES.iter().flat_map(|(_, name)| str::from_utf8(*name))
}

/// What `onMetaData` calls a codec: its number in a tag, or in Enhanced RTMP its FourCC.
pub fn codec_id(codec: Codec) -> u32 {
    match codec {
        Codec::H264 => LEGACY_H264.into(),
        Codec::Aac => LEGACY_AAC.into(),
        Codec::Mp3 => LEGACY_MP3.into(),
        Codec::Alaw => LEGACY_ALAW.into(),
        Codec::Ulaw => LEGACY_ULAW.into(),
        _ => NAMES.iter().find(|(known, _)| *known == codec).map_or(0, |(_, name)| u32::from_be_bytes(**name)),
    }
}

/// One track's part of a tag.
struct Packet {
    track: u8,
    codec: Codec,
    kind: u8,
    has_offset: bool,
    is_key: bool,
    body: Bytes,
}

/// Tracks are found from the media, since the metadata may come late or never.
pub fn read(kind: Kind, time: Micros, tag: &Bytes, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
    const COMMAND_FRAME: u8 = 5;
    let Some((&first, mut rest)) = tag.split_first() else { return Ok(()) };
    let is_video = kind == Kind::Video;
    let high = first >> 4;
    let low = first & 0xf;
    let track = if is_video { VIDEO_TRACK } else { AUDIO_TRACK };
    let (codec, packet) = match (is_video, high, low) {
        (true, _, _) if high & 7 == COMMAND_FRAME => return Ok(()),
        (true, 8.., _) | (false, ENHANCED_AUDIO, _) => return read_enhanced(kind, time, tag, assembler),
        (true, _, LEGACY_H264) => (Codec::H264, rest.try_get_u8()?),
        (true, _, LEGACY_H265) => (Codec::H265, rest.try_get_u8()?),
        (false, LEGACY_AAC, _) => (Codec::Aac, rest.try_get_u8()?),
        (false, LEGACY_MP3 | LEGACY_MP3_8_KHZ, _) => (Codec::Mp3, FRAME),
        (false, LEGACY_ALAW | LEGACY_ULAW, _) => {
            let codec = if high == LEGACY_ALAW { Codec::Alaw } else { Codec::Ulaw };
            assembler.declare_pcm(track, codec, G711_RATE, 1 + (low & 1))?;
            (codec, FRAME)
        }
        _ => {
            assembler.reject(&format!("FLV {} codec {}", kind.name(), if is_video { low } else { high }));
            return Ok(());
        }
    };
    Packet { track, codec, kind: packet, has_offset: is_video, is_key: high == 1, body: tag.slice_ref(rest) }
        .read(time, assembler)
}

fn read_enhanced(kind: Kind, time: Micros, tag: &Bytes, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
    const MODIFIER: u8 = 7;
    const ONE_TRACK: u8 = 0;
    const MANY_CODECS: u8 = 2;
    let is_video = kind == Kind::Video;
    let mut rest = &tag[..];
    let first = rest.try_get_u8()?;
    let mut packet = first & 0xf;
    while packet == MODIFIER {
        let short = rest.try_get_u8()?;
        let size = if short == u8::MAX { rest.try_get_u16()? } else { short.into() };
        take(&mut rest, usize::from(size) + 1)?;
        packet = rest.try_get_u8()? & 0xf;
    }
    let mut layout = None;
    if packet == if is_video { 6 } else { 5 } {
        let types = rest.try_get_u8()?;
        layout = Some(types >> 4);
        packet = types & 0xf;
    }
    if !matches!(packet, INIT | FRAME | FRAME_WITHOUT_OFFSET) {
        return Ok(());
    }
    let mut name = take(&mut rest, 4)?;
    loop {
        let number = if layout.is_some() { rest.try_get_u8()? } else { 0 };
        let size =
            if layout.is_some_and(|layout| layout != ONE_TRACK) { rest.try_get_uint(3)? as usize } else { rest.len() };
        let body = tag.slice_ref(take(&mut rest, size)?);
        match NAMES.iter().find(|(codec, known)| name == *known && codec.kind() == kind) {
            None => assembler.reject(&String::from_utf8_lossy(name)),
            Some(_) if number > LAST_TRACK_NUMBER => {
                assembler
                    .note(format!("{} tracks after the seventh are left out: there is no room for them", kind.name()));
            }
            Some(&(codec, _)) => {
                // The first two come before the data track, and the others after it.
                let track = 2 * number + u8::from(!is_video) + u8::from(number > 0);
                let has_offset = codec.has_units() && packet == FRAME;
                Packet { track, codec, kind: packet, has_offset, is_key: first >> 4 & 7 == 1, body }
                    .read(time, assembler)?;
            }
        }
        if rest.is_empty() {
            return Ok(());
        }
        if layout == Some(MANY_CODECS) {
            name = take(&mut rest, 4)?;
        }
    }
}

impl Packet {
    fn read(self, dts: Micros, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let Self { track, codec, kind, has_offset, is_key, mut body } = self;
        if !matches!(kind, INIT | FRAME | FRAME_WITHOUT_OFFSET) {
            return Ok(());
        }
        let cts_offset = if has_offset { body.try_get_int(3)? * MILLISECOND } else { 0 };
        if kind == INIT {
            return assembler.declare(track, codec, &body);
        }
        if assembler.codec_of(track) != Some(codec) {
            assembler.declare(track, codec, &[])?;
        }
        assembler.add_message(CodedFrame { track, dts, cts_offset, is_key, data: body })
    }
}

fn header(track: &Track, packet: u8, is_key: bool, offset_millis: i64) -> Vec<u8> {
    let codec = track.codec;
    let sixteen_bits = 2 | u8::from(track.channels > 1);
    let picture = if is_key { 0x10 } else { 0x20 };
    let name = NAMES.iter().find(|(known, _)| *known == codec).map_or(&[][..], |(_, name)| *name);
    let mut header = match codec {
        Codec::H264 => vec![picture | LEGACY_H264, packet],
        Codec::Aac => vec![LEGACY_AAC << 4 | 0xf, packet],
        Codec::Mp3 => {
            let rate = [11_025, 22_050, 44_100].iter().filter(|rate| track.sample_rate >= **rate).count() as u8;
            vec![LEGACY_MP3 << 4 | rate << 2 | sixteen_bits]
        }
        Codec::Alaw => vec![LEGACY_ALAW << 4 | sixteen_bits],
        Codec::Ulaw => vec![LEGACY_ULAW << 4 | sixteen_bits],
        Codec::Opus | Codec::Ac3 | Codec::Eac3 => [&[ENHANCED_AUDIO << 4 | packet], name].concat(),
        _ => [&[0x80 | picture | packet], name].concat(),
    };
    if codec == Codec::H264 || codec == Codec::H265 && packet == FRAME {
        header.put_int(offset_millis, 3);
    }
    header
}

/// The tag that sets up a track's decoder. Empty if its frames need none.
pub fn init(track: &Track) -> Vec<u8> {
    let config = if track.codec == Codec::Vp9 { &vpx::config(track)[..] } else { track.codec_private() };
    if config.is_empty() {
        return Vec::new();
    }
    [&header(track, INIT, true, 0), config].concat()
}

/// A tag, up to the frame's data.
pub fn frame_header(sample: &Sample) -> Vec<u8> {
    let frame = &sample.frame;
    let [time, shown] = [frame.dts, frame.dts + frame.cts_offset].map(|time| rescale(time, MILLISECOND, 1));
    let mut header = header(sample.track(), FRAME, frame.is_key, shown - time);
    orientation::missing_unit(sample).iter().for_each(|unit| nal::put_unit(&mut header, unit));
    header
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
