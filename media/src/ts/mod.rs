//! MPEG transport streams (ISO/IEC 13818-1).

mod cutter;
mod muxer;
mod packet;
mod tables;

use bytes::Bytes;
pub use cutter::{CutError, Cutter};
pub use muxer::VideoMuxer;

pub const PACKET_SIZE: usize = 188;
pub const TICKS_PER_SECOND: u64 = 90_000;
const SYNC_BYTE: u8 = 0x47;
/// Timestamps have 33 bits, and wrap after 26.5 hours.
const TIMESTAMP_MASK: u64 = (1 << 33) - 1;

/// A run of packets that starts with the tables and a keyframe, so it decodes on its own.
#[derive(Debug, Clone, PartialEq)]
pub struct Segment {
    /// In seconds.
    pub duration: f64,
    pub data: Bytes,
}

#[cfg(test)]
mod tests;
