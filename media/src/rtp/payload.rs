//! How each video codec's frames are spread over packets: RFC 6184, RFC 7798, RFC 7741, RFC 9628, and AV1's own format.

use super::Codec;
use crate::{
    Sample,
    codec::standalone::standalone_units,
    codec::{av1, nal},
};

/// Leaves room for the headers of RTP, SRTP, TURN and a tunnel.
const ROOM: usize = 1150;
const H264_AGGREGATE: u8 = 24;
const H264_PIECE: u8 = 28;
const H265_PIECE: u8 = 49;

/// `None` if a packet is broken.
pub(super) fn join<'a>(codec: Codec, payloads: impl Iterator<Item = &'a [u8]>) -> Option<Vec<u8>> {
    let mut frame = Vec::new();
    let mut unit = Vec::new();
    for payload in payloads {
        match codec {
            Codec::H264 { .. } => join_h264(payload, &mut frame, &mut unit)?,
            Codec::Av1 { .. } => join_av1(payload, &mut frame, &mut unit)?,
            Codec::Vp8 => frame.extend(vp8_data(payload)?),
            Codec::Vp9 { .. } => frame.extend(vp9_data(payload)?),
            Codec::Opus => frame.extend(payload),
            // No publisher is offered it.
            Codec::H265 { .. } => return None,
        }
    }
    Some(frame)
}

fn join_h264(payload: &[u8], frame: &mut Vec<u8>, unit: &mut Vec<u8>) -> Option<()> {
    let (header, mut rest) = payload.split_first()?;
    match header & 0x1f {
        H264_AGGREGATE => {
            while let Some((length, after)) = rest.split_first_chunk() {
                rest = after;
                nal::put_unit(frame, rest.split_off(..usize::from(u16::from_be_bytes(*length)))?);
            }
        }
        H264_PIECE => {
            let (flags, piece) = rest.split_first()?;
            if flags & 0x80 != 0 {
                *unit = vec![header & 0xe0 | flags & 0x1f];
            }
            unit.extend(piece);
            if flags & 0x40 != 0 {
                nal::put_unit(frame, &std::mem::take(unit));
            }
        }
        _ => nal::put_unit(frame, payload),
    }
    Some(())
}

fn join_av1(payload: &[u8], frame: &mut Vec<u8>, unit: &mut Vec<u8>) -> Option<()> {
    let (header, mut rest) = payload.split_first()?;
    let goes_on = header & 0x40 != 0;
    let count = usize::from(header >> 4 & 3);
    let mut index = 0;
    while !rest.is_empty() {
        index += 1;
        let size = if index == count { rest.len() } else { av1::read_size(&mut rest)? };
        unit.extend(rest.split_off(..size)?);
        if !(rest.is_empty() && goes_on) {
            av1::units(&std::mem::take(unit)).for_each(|unit| unit.put(frame));
        }
    }
    Some(())
}

/// What follows the payload descriptor.
pub fn vp8_data(payload: &[u8]) -> Option<&[u8]> {
    if payload.first()? & 0x80 == 0 {
        return payload.get(1..);
    }
    let [_, extension, picture, ..] = *payload else { return None };
    let has_picture = extension & 0x80 != 0;
    let optional = [has_picture, has_picture && picture & 0x80 != 0, extension & 0x40 != 0, extension & 0x30 != 0];
    payload.get(2 + optional.into_iter().filter(|is_present| *is_present).count()..)
}

fn vp9_data(mut rest: &[u8]) -> Option<&[u8]> {
    let mut next = || rest.split_off_first().copied();
    let flags = next()?;
    let is_predicted = flags & 0x40 != 0;
    let is_flexible = flags & 0x10 != 0;
    if flags & 0x80 != 0 && next()? & 0x80 != 0 {
        next()?;
    }
    if flags & 0x20 != 0 {
        (0..if is_flexible { 1 } else { 2 }).try_for_each(|_| next().map(drop))?;
    }
    while is_predicted && is_flexible && next()? & 1 != 0 {}
    if flags & 0x02 != 0 {
        let structure = next()?;
        let sizes = if structure & 0x10 == 0 { 0 } else { 4 * ((structure >> 5) + 1) };
        (0..sizes).try_for_each(|_| next().map(drop))?;
        for _ in 0..if structure & 0x08 == 0 { 0 } else { next()? } {
            (0..next()? >> 2 & 3).try_for_each(|_| next().map(drop))?;
        }
    }
    Some(rest)
}

/// `picture` counts the track's frames.
pub(super) fn spread(codec: Codec, sample: &Sample, picture: u16) -> Vec<Vec<u8>> {
    let [high, low] = (picture | 0x8000).to_be_bytes();
    let frame = &sample.frame;
    let mut packets = Vec::new();
    let mut cut = |data: &[u8], header: &dyn Fn(bool, bool) -> Vec<u8>| {
        let count = data.len().div_ceil(ROOM);
        let pieces = data.chunks(ROOM).enumerate();
        packets.extend(pieces.map(|(index, piece)| [&header(index == 0, index + 1 == count), piece].concat()));
    };
    let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
    match codec {
        Codec::H264 { .. } => standalone_units(sample).for_each(|unit| match unit {
            [header, rest @ ..] if rest.len() > ROOM => cut(rest, &|first, last| {
                vec![header & 0xe0 | H264_PIECE, bit(first, 0x80) | bit(last, 0x40) | header & 0x1f]
            }),
            [header, rest @ ..] => cut(rest, &|_, _| vec![*header]),
            [] => {}
        }),
        Codec::H265 { .. } => standalone_units(sample).for_each(|unit| match unit {
            [high, low, rest @ ..] if rest.len() > ROOM => cut(rest, &|first, last| {
                vec![high & 0x81 | H265_PIECE << 1, *low, bit(first, 0x80) | bit(last, 0x40) | high >> 1 & 0x3f]
            }),
            [high, low, rest @ ..] => cut(rest, &|_, _| vec![*high, *low]),
            _ => {}
        }),
        Codec::Vp8 => cut(&frame.data, &|first, _| vec![0x80 | bit(first, 0x10), 0x80, high, low]),
        Codec::Vp9 { .. } => cut(&frame.data, &|first, last| {
            // Flexible mode, in which each frame refers to the one before.
            let descriptor = [0x90 | bit(!frame.is_key, 0x40) | bit(first, 8) | bit(last, 4), high, low, 2];
            descriptor[..if frame.is_key { 3 } else { 4 }].into()
        }),
        Codec::Av1 { .. } => {
            let lacks_header = frame.is_key && av1::sequence_header(&frame.data).is_none();
            let header = sample.track().init.get(4..).filter(|_| lacks_header).and_then(av1::sequence_header);
            for (index, unit) in header.into_iter().chain(av1::units(&frame.data)).enumerate() {
                let unsized_unit = [&[unit.header[0] & !av1::HAS_SIZE], &unit.header[1..], unit.body].concat();
                let begins = frame.is_key && index == 0;
                cut(&unsized_unit, &|first, last| {
                    vec![bit(!first, 0x80) | bit(!last, 0x40) | 0x10 | bit(begins && first, 8)]
                });
            }
        }
        Codec::Opus => packets.push(frame.data.to_vec()),
    }
    packets
}
