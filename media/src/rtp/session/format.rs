//! What a description says of one track's packets.

use crate::{Codec, Kind};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    pub clock_rate: u32,
    pub channels: u8,
    pub encoding: Encoding,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Encoding {
    /// `sets` are any parameter sets, with start codes. `has_numbers` tells that H.265 numbers its units.
    Video {
        codec: Codec,
        sets: Vec<u8>,
        has_numbers: bool,
    },
    /// RFC 3640.
    Aac {
        config: Vec<u8>,
        headers: AuHeaders,
    },
    /// RFC 6416. Without a config, the packets have it.
    Latm {
        config: Option<Vec<u8>>,
    },
    /// Frames that follow on this many bytes of a header: Opus, G.711, MPEG audio and AC-3.
    Audio {
        codec: Codec,
        header_bytes: usize,
    },
    /// Linear PCM with this many bytes in a sample, the highest first.
    Linear(usize),
    G726 {
        bits: u8,
        is_big_endian: bool,
    },
    /// A whole program, with its own tracks and clock (RFC 2250).
    TransportStream,
}

/// The sizes in bits of the fields that go before each frame of AAC.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AuHeaders {
    pub size: u8,
    pub first_index: u8,
    pub index: u8,
}

impl Encoding {
    /// A transport stream counts as video.
    pub fn kind(&self) -> Kind {
        if matches!(self, Self::Video { .. } | Self::TransportStream) { Kind::Video } else { Kind::Audio }
    }
}
