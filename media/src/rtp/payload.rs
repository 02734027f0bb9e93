//! How each video codec's frames are spread over packets: RFC 6184, RFC 7798, RFC 7741, RFC 9628, and AV1's own format.

use crate::{
    Codec, Sample,
    codec::{av1, standalone::standalone_units},
};

/// Leaves room for the headers of RTP, SRTP, TURN and a tunnel.
pub(super) const ROOM: usize = 1150;
pub(super) const H264_AGGREGATE: u8 = 24;
pub(super) const H264_PIECE: u8 = 28;
pub(super) const H265_AGGREGATE: u8 = 48;
pub(super) const H265_PIECE: u8 = 49;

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

pub(super) fn vp9_data(mut rest: &[u8]) -> Option<&[u8]> {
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

/// `picture` counts the track's frames, for receivers that ask for lost ones again. Audio stays in one packet.
pub(super) fn spread(sample: &Sample, picture: Option<u16>) -> Vec<Vec<u8>> {
    let picture = picture.map(|picture| (picture | 0x8000).to_be_bytes());
    let frame = &sample.frame;
    let mut packets = Vec::new();
    let mut cut = |data: &[u8], header: &dyn Fn(bool, bool) -> Vec<u8>| {
        let count = data.len().div_ceil(ROOM);
        let pieces = data.chunks(ROOM).enumerate();
        packets.extend(pieces.map(|(index, piece)| [&header(index == 0, index + 1 == count), piece].concat()));
    };
    let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
    match (sample.track().codec, picture) {
        (Codec::H264, _) => standalone_units(sample).for_each(|unit| match unit {
            [header, rest @ ..] if rest.len() > ROOM => cut(rest, &|first, last| {
                vec![header & 0xe0 | H264_PIECE, bit(first, 0x80) | bit(last, 0x40) | header & 0x1f]
            }),
            [header, rest @ ..] => cut(rest, &|_, _| vec![*header]),
            [] => {}
        }),
        (Codec::H265, _) => standalone_units(sample).for_each(|unit| match unit {
            [high, low, rest @ ..] if rest.len() > ROOM => cut(rest, &|first, last| {
                vec![high & 0x81 | H265_PIECE << 1, *low, bit(first, 0x80) | bit(last, 0x40) | high >> 1 & 0x3f]
            }),
            [high, low, rest @ ..] => cut(rest, &|_, _| vec![*high, *low]),
            _ => {}
        }),
        (Codec::Vp8, None) => cut(&frame.data, &|first, _| vec![bit(first, 0x10)]),
        (Codec::Vp9, None) => {
            cut(&frame.data, &|first, last| vec![bit(!frame.is_key, 0x40) | bit(first, 8) | bit(last, 4)])
        }
        (Codec::Vp8, Some([high, low])) => cut(&frame.data, &|first, _| vec![0x80 | bit(first, 0x10), 0x80, high, low]),
        (Codec::Vp9, Some([high, low])) => cut(&frame.data, &|first, last| {
            // Flexible mode, in which each frame refers to the one before.
            let descriptor = [0x90 | bit(!frame.is_key, 0x40) | bit(first, 8) | bit(last, 4), high, low, 2];
            descriptor[..if frame.is_key { 3 } else { 4 }].into()
        }),
        (Codec::Av1, _) => {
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
        _ => packets.push(frame.data.to_vec()),
    }
    packets
}
