//! What the codecs' parsers find in a bitstream.

use bytes::Bytes;

use crate::{Codec, Micros, Track};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Time {
    pub dts: Micros,
    pub cts_offset: Micros,
}

#[derive(Clone)]
pub(crate) struct Parsed {
    /// What the frame says of its track, if anything. The id is not set.
    pub track: Option<Track>,
    pub time: Time,
    pub is_key: bool,
    /// Empty if the frame is lost, so that those up to the next keyframe cannot be decoded.
    pub data: Bytes,
}

/// That of an audio frame.
pub(crate) struct Header {
    pub codec: Codec,
    pub length: usize,
    pub sample_rate: u32,
    pub channels: u8,
    pub samples: u32,
    pub init: Vec<u8>,
    /// It has further channels for the frame before it.
    pub is_substream: bool,
}
