//! The header of every datagram, and sequence numbers.

use std::time::Instant;

use bytes::{Buf, BufMut};

use crate::Datagrams;

pub(super) const HEADER_BYTES: usize = 16;
pub(super) const SEQUENCE_MASK: u32 = (1 << 31) - 1;
const CONTROL_FLAG: u32 = 1 << 31;
/// The packet is a whole message.
const SOLO_FLAGS: u32 = 0b11 << 30;
const KEY_SHIFT: u32 = 27;
const RESENT_FLAG: u32 = 1 << 26;
/// Message numbers run from 1 to this.
const LAST_MESSAGE: u64 = (1 << 26) - 1;

/// A control packet's type and subtype.
pub(super) mod control {
    pub const HANDSHAKE: u32 = 0;
    pub const KEEPALIVE: u32 = 1 << 16;
    pub const ACK: u32 = 2 << 16;
    pub const NAK: u32 = 3 << 16;
    pub const SHUTDOWN: u32 = 5 << 16;
    pub const ACKACK: u32 = 6 << 16;
    pub const DROP_REQUEST: u32 = 7 << 16;
    pub const KEY_REQUEST: u32 = 0x7fff << 16 | 3;
    pub const KEY_RESPONSE: u32 = 0x7fff << 16 | 4;
}

pub(super) struct Packet<'a> {
    pub destination: u32,
    pub kind: Kind,
    pub body: &'a [u8],
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// `key` is 0 for none, 1 for the even one and 2 for the odd one.
    Data {
        sequence: u32,
        key: u8,
        is_resent: bool,
    },
    Control {
        kind: u32,
        info: u32,
    },
}

impl<'a> Packet<'a> {
    /// The timestamp is not read: the media has its own, and is passed on as soon as it is in order.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (mut header, body) = datagram.split_at_checked(HEADER_BYTES)?;
        let [first, second, _, destination] = [(); 4].map(|()| header.get_u32());
        let kind = if first & CONTROL_FLAG == 0 {
            Kind::Data { sequence: first, key: (second >> KEY_SHIFT & 3) as u8, is_resent: second & RESENT_FLAG != 0 }
        } else {
            Kind::Control { kind: first & !CONTROL_FLAG, info: second }
        };
        Some(Self { destination, kind, body })
    }
}

/// What the headers of one connection's packets share.
#[derive(Clone, Copy)]
pub(super) struct Envelope {
    pub destination: u32,
    pub started: Instant,
}

impl Envelope {
    /// It wraps after 71 minutes.
    pub fn timestamp(self, now: Instant) -> u32 {
        now.saturating_duration_since(self.started).as_micros() as u32
    }

    pub fn control(self, kind: u32, info: u32, body: &[u8], now: Instant) -> Vec<u8> {
        let mut datagram = words([CONTROL_FLAG | kind, info, self.timestamp(now), self.destination]);
        // libsrt pads a packet that has nothing more to say, and some peers insist on it.
        datagram.put_slice(if body.is_empty() { &[0; 4] } else { body });
        datagram
    }

    /// Returns the payload's place in `out`, to be encrypted there.
    pub fn put_data<'a>(self, header: DataHeader, payload: &[u8], out: &'a mut Datagrams) -> &'a mut [u8] {
        let DataHeader { sequence, count, key, is_resent, timestamp } = header;
        let message = (count % LAST_MESSAGE + 1) as u32;
        let flags = SOLO_FLAGS | u32::from(key) << KEY_SHIFT | if is_resent { RESENT_FLAG } else { 0 };
        let header = [wire(sequence), flags | message, timestamp, self.destination].map(u32::to_be_bytes);
        &mut out.push_parts([header.as_flattened(), payload])[HEADER_BYTES..]
    }
}

pub(super) struct DataHeader {
    pub sequence: u64,
    /// How many packets came before it.
    pub count: u64,
    pub key: u8,
    pub is_resent: bool,
    pub timestamp: u32,
}

pub(super) fn words(words: impl IntoIterator<Item = u32>) -> Vec<u8> {
    words.into_iter().flat_map(u32::to_be_bytes).collect()
}

/// Sequence numbers are counted on past the wrap of their 31 bits, from one wrap in, so that none is negative.
pub(super) fn first_sequence(wire: u32) -> u64 {
    u64::from(wire & SEQUENCE_MASK) + (1 << 31)
}

/// The sequence number nearest to `near` that has these 31 bits.
pub(super) fn unwrap(wire: u32, near: u64) -> u64 {
    near.saturating_add_signed(((wire.wrapping_sub(near as u32) << 1) as i32 >> 1).into())
}

pub(super) fn wire(sequence: u64) -> u32 {
    sequence as u32 & SEQUENCE_MASK
}
