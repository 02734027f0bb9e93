//! Packets of one track that travel together, usually one frame's. Nodes relay these bytes as they are:
//!
//! ```text
//! layer and version  layers and flags  video codec and profile (4)  sync point: NTP (8), timestamp (4)
//! for each packet:  payload length (2)  sequence number (2)  timestamp (4)  marker (1)  payload
//! ```
//!
//! Each batch describes all tracks, so a viewer or a relay can start at any of them.

use std::iter;

use bytes::{BufMut, Bytes};

use super::{Codec, Kind, SyncPoint, Tracks};

const VERSION: u8 = 1;
const HEADER_SIZE: usize = 18;
const IS_VIDEO: u8 = 1;
const HAS_KEYFRAME: u8 = 2;
const HAS_SYNC: u8 = 4;
const SOURCE_HAS_AUDIO: u8 = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a batch of RTP packets is broken, or of a newer version")]
pub struct BatchError;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet<'a> {
    pub sequence: u16,
    pub timestamp: u32,
    pub marker: bool,
    /// Empty for padding, which is forwarded so that it leaves no gap in the numbers.
    pub payload: &'a [u8],
}

/// Which renditions of the one picture are being sent, a bit for each. Empty if there is only ever one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Layers(u8);

impl Layers {
    pub const MAX: usize = 4;

    pub fn is_layered(self) -> bool {
        self.0 != 0
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..Self::MAX).filter(move |layer| self.has(*layer))
    }

    pub fn has(self, layer: usize) -> bool {
        self.0.max(1) >> layer & 1 != 0
    }
}

impl FromIterator<usize> for Layers {
    fn from_iter<I: IntoIterator<Item = usize>>(layers: I) -> Self {
        Self(layers.into_iter().filter(|layer| *layer < Self::MAX).fold(0, |bits, layer| bits | 1 << layer))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Batch {
    pub tracks: Tracks,
    pub kind: Kind,
    /// Below [`Layers::MAX`], and 0 for audio.
    pub layer: usize,
    pub layers: Layers,
    /// A decoder can start at this batch.
    pub has_keyframe: bool,
    pub sync: Option<SyncPoint>,
    /// As a track has it. It is not relayed, since a browser turns its own picture before it sends it.
    pub rotation: u16,
    bytes: Bytes,
}

impl Batch {
    pub fn parse(bytes: Bytes) -> Result<Self, BatchError> {
        let (header, mut rest) = bytes.split_first_chunk::<HEADER_SIZE>().ok_or(BatchError)?;
        let [version, flags, codec, a, b, c, sync @ ..] = *header;
        let layer = usize::from(version >> 4);
        if version & 0x0f != VERSION || layer >= Layers::MAX || layer > 0 && flags & IS_VIDEO == 0 {
            return Err(BatchError);
        }
        let [ntp @ .., t0, t1, t2, t3] = sync;
        let video = match codec {
            0 => None,
            1 => Some(Codec::Vp8),
            2 => Some(Codec::Vp9 { profile: a }),
            3 => Some(Codec::Av1 { profile: a }),
            4 => Some(Codec::H264 { profile: [a, b, c] }),
            5 => Some(Codec::H265 { profile: a }),
            _ => return Err(BatchError),
        };
        while !rest.is_empty() {
            next_packet(&mut rest).ok_or(BatchError)?;
        }
        let sync = SyncPoint { ntp: u64::from_be_bytes(ntp), timestamp: u32::from_be_bytes([t0, t1, t2, t3]) };
        Ok(Self {
            tracks: Tracks { audio: (flags & SOURCE_HAS_AUDIO != 0).then_some(Codec::Opus), video },
            kind: if flags & IS_VIDEO != 0 { Kind::Video } else { Kind::Audio },
            layer,
            layers: Layers(flags >> 4),
            has_keyframe: flags & HAS_KEYFRAME != 0,
            sync: (flags & HAS_SYNC != 0).then_some(sync),
            rotation: 0,
            bytes,
        })
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn packets(&self) -> impl Iterator<Item = Packet<'_>> {
        let mut rest = &self.bytes[HEADER_SIZE..];
        iter::from_fn(move || next_packet(&mut rest))
    }
}

fn next_packet<'a>(bytes: &mut &'a [u8]) -> Option<Packet<'a>> {
    let ([l0, l1, s0, s1, timestamp @ .., marker], rest) = bytes.split_first_chunk::<9>()?;
    let (payload, rest) = rest.split_at_checked(u16::from_be_bytes([*l0, *l1]).into())?;
    *bytes = rest;
    Some(Packet {
        sequence: u16::from_be_bytes([*s0, *s1]),
        timestamp: u32::from_be_bytes(*timestamp),
        marker: *marker != 0,
        payload,
    })
}

pub struct BatchWriter {
    codec: Codec,
    has_keyframe: bool,
    has_media: bool,
    bytes: Vec<u8>,
}

impl BatchWriter {
    pub fn new(codec: Codec) -> Self {
        Self { codec, has_keyframe: false, has_media: false, bytes: vec![0; HEADER_SIZE] }
    }

    /// The payload came in one datagram, so its length fits 16 bits.
    pub fn push(&mut self, packet: Packet<'_>) {
        self.has_keyframe |= self.codec.starts_keyframe(packet.payload);
        self.has_media |= !packet.payload.is_empty();
        self.bytes.put_u16(packet.payload.len() as u16);
        self.bytes.put_u16(packet.sequence);
        self.bytes.put_u32(packet.timestamp);
        self.bytes.put_u8(packet.marker.into());
        self.bytes.put_slice(packet.payload);
    }

    /// Whether it has more than padding.
    pub fn has_media(&self) -> bool {
        self.has_media
    }

    pub fn has_keyframe(&self) -> bool {
        self.has_keyframe
    }

    pub fn finish(self, tracks: Tracks, sync: Option<SyncPoint>) -> Batch {
        self.finish_layer(tracks, sync, 0, Layers::default())
    }

    pub fn finish_layer(mut self, tracks: Tracks, sync: Option<SyncPoint>, layer: usize, layers: Layers) -> Batch {
        let Self { codec, has_keyframe, .. } = self;
        let flags = [
            (IS_VIDEO, codec.kind() == Kind::Video),
            (HAS_KEYFRAME, has_keyframe),
            (HAS_SYNC, sync.is_some()),
            (SOURCE_HAS_AUDIO, tracks.audio.is_some()),
        ];
        let mut header = &mut self.bytes[..HEADER_SIZE];
        let flags: u8 = flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum();
        header.put_slice(&[(layer as u8) << 4 | VERSION, layers.0 << 4 | flags]);
        header.put_slice(&match tracks.video {
            None | Some(Codec::Opus) => [0; 4],
            Some(Codec::Vp8) => [1, 0, 0, 0],
            Some(Codec::Vp9 { profile }) => [2, profile, 0, 0],
            Some(Codec::Av1 { profile }) => [3, profile, 0, 0],
            Some(Codec::H264 { profile: [a, b, c] }) => [4, a, b, c],
            Some(Codec::H265 { profile }) => [5, profile, 0, 0],
        });
        if let Some(sync) = sync {
            header.put_u64(sync.ntp);
            header.put_u32(sync.timestamp);
        }
        Batch {
            tracks,
            kind: codec.kind(),
            layer,
            layers,
            has_keyframe,
            sync,
            rotation: 0,
            bytes: self.bytes.into_boxed_slice().into(),
        }
    }
}
