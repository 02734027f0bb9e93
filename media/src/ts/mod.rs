//! MPEG transport streams (ISO/IEC 13818-1).

mod cues;
mod cutter;
mod demuxer;
mod elementary;
mod muxer;
mod packet;
mod scan;
mod segmenter;
mod sync;
mod tables;

use bytes::Bytes;
pub use cutter::{CutError, Cutter};
pub use demuxer::TsDemuxer;
pub use muxer::{ContinuousMuxer, carried, frame_packets, mux, why_unsupported};
pub use scan::{elapsed, left_out, span, split, starts_with_keyframe};
pub use segmenter::Segmenter;
pub(crate) use sync::packets_in;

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

fn micros(ticks: i64) -> crate::Micros {
    crate::rescale(ticks, TICKS_PER_SECOND as i64, crate::SECOND)
}

/// The shorter way from one timestamp to another.
fn ticks_between(from: u64, to: u64) -> i64 {
    (to.wrapping_sub(from) << 31) as i64 >> 31
}

#[cfg(test)]
mod tests;
