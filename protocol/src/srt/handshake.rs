//! The handshake packet of version 5, and its extensions.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use bytes::{Buf, BufMut};

use super::{
    KeyLength, Rejection, WINDOW,
    packet::{Kind, Packet, control, words},
};

pub(super) const VERSION: u32 = 5;
pub(super) const INDUCTION: u32 = 1;
pub(super) const CONCLUSION: u32 = u32::MAX;
/// In the answer to an induction, it tells SRT from UDT.
pub(super) const MAGIC: u16 = 0x4a17;
pub(super) const MTU: u32 = 1500;
/// A reject code is sent in place of the stage, with this added.
const REJECTED: u32 = 1000;
const SRT_VERSION: u32 = 0x01_05_00;
/// Timed delivery both ways, encryption, dropping late packets, repeated loss reports, and the flag on resent packets.
const LIVE_FLAGS: u32 = 0x3f;
const STREAM_FLAG: u32 = 0x40;

mod extension {
    pub const REQUEST: u16 = 1;
    pub const RESPONSE: u16 = 2;
    pub const KEY_REQUEST: u16 = 3;
    pub const KEY_RESPONSE: u16 = 4;
    pub const STREAM_ID: u16 = 5;
    pub const CONGESTION: u16 = 6;
    pub const FILTER: u16 = 7;
    pub const GROUP: u16 = 8;
}

/// As seen by the end that sends them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Latencies {
    pub receiving: Duration,
    pub sending: Duration,
}

impl Latencies {
    /// For this end, given the other's.
    pub fn agree(self, least: Duration) -> Self {
        Self { receiving: self.sending.max(least), sending: self.receiving.max(least) }
    }
}

#[derive(Clone)]
pub(super) struct Handshake {
    pub version: u32,
    /// In a conclusion, it is worked out from the extensions.
    pub extension_field: u16,
    /// The one that this end asks for.
    pub key_length: Option<KeyLength>,
    pub first_sequence: u32,
    pub mtu: u32,
    pub window: u32,
    pub stage: u32,
    pub socket_id: u32,
    pub cookie: u32,
    /// The other end's. It is not read.
    pub peer: IpAddr,
    pub latencies: Option<Latencies>,
    pub key_material: Option<Vec<u8>>,
    pub stream_id: Vec<u8>,
    /// Set if it asks for something that live mode here does not have.
    pub unsupported: Option<Rejection>,
}

impl Handshake {
    pub fn new(stage: u32, socket_id: u32, first_sequence: u32) -> Self {
        Self {
            version: VERSION,
            extension_field: 0,
            key_length: None,
            first_sequence,
            mtu: MTU,
            window: WINDOW,
            stage,
            socket_id,
            cookie: 0,
            peer: Ipv4Addr::UNSPECIFIED.into(),
            latencies: None,
            key_material: None,
            stream_id: Vec::new(),
            unsupported: None,
        }
    }

    pub fn parse(packet: &Packet<'_>) -> Option<Self> {
        let Kind::Control { kind: control::HANDSHAKE, .. } = packet.kind else { return None };
        let (mut fixed, mut rest) = packet.body.split_at_checked(48)?;
        let [version, fields, first_sequence, mtu, window, stage, socket_id, cookie] =
            [(); 8].map(|()| fixed.get_u32());
        let extension_field = fields as u16;
        let key_length = KeyLength::of_bytes(8 * (fields >> 16) as usize);
        let mut handshake = Self {
            version,
            extension_field,
            key_length,
            mtu,
            window,
            cookie,
            ..Self::new(stage, socket_id, first_sequence)
        };
        while let (Ok(kind), Ok(length)) = (rest.try_get_u16(), rest.try_get_u16()) {
            handshake.read_extension(kind, rest.split_off(..4 * usize::from(length))?)?;
        }
        Some(handshake)
    }

    fn read_extension(&mut self, kind: u16, mut body: &[u8]) -> Option<()> {
        match kind {
            extension::REQUEST | extension::RESPONSE => {
                if body.try_get_u64().ok()? as u32 & STREAM_FLAG != 0 {
                    self.unsupported = Some(Rejection::MESSAGE_API);
                }
                let mut millis = || body.try_get_u16().ok().map(|millis| Duration::from_millis(millis.into()));
                self.latencies = Some(Latencies { receiving: millis()?, sending: millis()? });
            }
            extension::KEY_REQUEST | extension::KEY_RESPONSE => self.key_material = Some(body.into()),
            extension::STREAM_ID => {
                self.stream_id = swap_words(body).into_iter().take_while(|byte| *byte != 0).collect();
            }
            extension::CONGESTION if swap_words(body) != b"live" => self.unsupported = Some(Rejection::CONGESTION),
            extension::FILTER => self.unsupported = Some(Rejection::FILTER),
            extension::GROUP => self.unsupported = Some(Rejection::GROUP),
            _ => {}
        }
        Some(())
    }

    pub fn rejection(&self) -> Option<Rejection> {
        self.stage.checked_sub(REJECTED).filter(|_| self.stage.cast_signed() > 0).map(Rejection)
    }

    pub fn rejecting(&self, rejection: Rejection) -> Self {
        Self { cookie: self.cookie, ..Self::new(REJECTED + rejection.0, self.socket_id, self.first_sequence) }
    }

    pub fn write(&self, is_response: bool) -> Vec<u8> {
        let millis = |latency: Duration| latency.as_millis().min(u16::MAX.into()) as u32;
        let options = |Latencies { receiving, sending }| {
            words([SRT_VERSION, LIVE_FLAGS, millis(receiving) << 16 | millis(sending)])
        };
        let extensions = [
            (extension::REQUEST + u16::from(is_response), self.latencies.map(options)),
            (extension::KEY_REQUEST + u16::from(is_response), self.key_material.clone()),
            (extension::STREAM_ID, Some(swap_words(&self.stream_id)).filter(|id| !id.is_empty())),
        ];
        let present: u16 = (0..).zip(&extensions).map(|(bit, (_, body))| u16::from(body.is_some()) << bit).sum();
        let Self { version, first_sequence, mtu, window, stage, socket_id, cookie, .. } = *self;
        let fields =
            self.key_length.map_or(0, |length| length as u32 / 8) << 16 | u32::from(self.extension_field | present);
        let mut bytes = words([version, fields, first_sequence, mtu, window, stage, socket_id, cookie]);
        bytes.extend(match self.peer.to_canonical() {
            IpAddr::V4(address) => [swap_words(&address.octets()), vec![0; 12]].concat(),
            IpAddr::V6(address) => swap_words(&address.octets()),
        });
        for (kind, body) in extensions.into_iter().filter_map(|(kind, body)| Some((kind, body?))) {
            bytes.put_u16(kind);
            bytes.put_u16((body.len() / 4) as u16);
            bytes.extend(body);
        }
        bytes
    }
}

/// Text and addresses travel as little-endian words, filled up with zeros.
fn swap_words(bytes: &[u8]) -> Vec<u8> {
    bytes.chunks(4).flat_map(|word| [3, 2, 1, 0].map(|at| word.get(at).copied().unwrap_or(0))).collect()
}
