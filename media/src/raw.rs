//! Bare frames, a message each, behind a header of 12 bytes:
//!
//! ```text
//! track  type (0 frame, 1 keyframe, 2 init data)  decode time in ms (u64)  offset in ms (i16), big-endian
//! ```

use bytes::{Buf, BufMut, Bytes};

use crate::{
    Codec, CodedFrame, Demuxer, MILLISECOND, MediaError, Sample, Track, TrackAssembler,
    codec::standalone::annex_b_init,
    codec::{opus, vpx},
    rescale,
};

const INIT: u8 = 2;
const HEADER_SIZE: usize = 12;

pub fn frame_header(sample: &Sample) -> Vec<u8> {
    let frame = &sample.frame;
    let [time, shown] = [frame.dts, frame.dts + frame.cts_offset].map(|time| rescale(time, MILLISECOND, 1));
    let mut header = vec![frame.track, frame.is_key.into()];
    header.put_i64(time);
    header.put_i16((shown - time) as i16);
    header
}

/// The message with a track's init data, if it has any.
pub fn init(track: &Track, is_annex_b: bool) -> Option<Vec<u8>> {
    let data = if is_annex_b { annex_b_init(track) } else { track.codec_private().to_vec() };
    (!data.is_empty()).then(|| [&[track.id, INIT][..], &[0; 10], &data].concat())
}

/// Takes whole messages. A track that was not declared is recognised by its init data where that is possible.
#[derive(Default)]
pub struct RawDemuxer;

impl Demuxer for RawDemuxer {
    fn push(&mut self, message: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let (mut header, data) = message
            .split_at_checked(HEADER_SIZE)
            .ok_or(MediaError::Broken("a message is shorter than its 12-byte header"))?;
        let track = header.get_u8();
        let kind = header.get_u8();
        let time = header.get_i64();
        let offset = header.get_i16();
        if kind > INIT {
            return Err(MediaError::Broken("a frame's type is not 0, 1 or 2"));
        }
        let known = assembler.codec_of(track);
        let codec = known.or_else(|| recognise(kind, data)).ok_or(MediaError::UnknownTrack(track))?;
        if kind == INIT {
            return assembler.declare(track, codec, data);
        }
        if known.is_none() {
            assembler.declare(track, codec, &[])?;
        }
        // The transport cannot state another rate than the usual one.
        if codec.is_pcm() {
            assembler.declare_pcm(track, codec, 8000, 1)?;
        }
        let [time, offset] = [time, offset.into()].map(|millis| rescale(millis, 1, MILLISECOND));
        assembler.add(CodedFrame {
            track,
            dts: time,
            cts_offset: offset,
            is_key: kind == 1,
            data: Bytes::copy_from_slice(data),
        })
    }

    fn held(&self) -> usize {
        0
    }
}

fn recognise(kind: u8, data: &[u8]) -> Option<Codec> {
    if let [0, 0, 0, 1, first, ..] | [0, 0, 1, first, ..] = data {
        return Some(if matches!(first, 0x40 | 0x46) { Codec::H265 } else { Codec::H264 });
    }
    if kind != INIT {
        return [Codec::Vp8, Codec::Vp9].into_iter().find(|codec| vpx::keyframe(0, *codec, data).is_some());
    }
    match data {
        _ if opus::is_head(data) => Some(Codec::Opus),
        [0x81, _, _, _, ..] => Some(Codec::Av1),
        [1, _, _, _, 0xfc..=0xff, 0xe0..=0xff, ..] => Some(Codec::H264),
        [1, ..] if data.len() >= 23 => Some(Codec::H265),
        _ => (2..=7).contains(&data.len()).then_some(Codec::Aac),
    }
}
