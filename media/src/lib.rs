//! Codecs and containers. Bytes go in and bytes come out: nothing here opens a socket or reads a clock.
//!
//! Frames are the hub. Every container has a reader that fills a [`TrackAssembler`], and a writer that takes [`Sample`]s.

mod assembler;
mod bitrates;
mod choice;
pub mod codec;
mod decode_times;
mod error;
pub mod file;
pub mod flv;
mod gaps;
pub mod id3;
mod language;
pub mod matroska;
pub mod mp4;
mod parser;
pub mod picture;
pub mod raw;
pub mod rtp;
mod sample;
mod segment_demuxer;
mod silence;
mod stamp;
mod stamper;
pub mod stored;
mod survey;
pub mod timed;
mod timeline;
mod track;
pub mod ts;

pub use assembler::{CodedFrame, Demuxer, TrackAssembler};
pub use bitrates::Bitrates;
pub use choice::Sounds;
pub use codec::colour::VideoRange;
pub use error::MediaError;
pub use gaps::GapFiller;
pub use language::Language;
pub use sample::{Frame, Sample, SampleReader};
pub use segment_demuxer::{Container, SegmentDemuxer};
pub use silence::SilentTrack;
pub use stamp::{Cut, ROUNDING, Stamp, Tier};
pub use stamper::{PreviousSource, Stamper};
pub use survey::{Measure, Summary, Survey};
pub use timeline::Timeline;
pub use track::{Codec, Kind, Track, Tracks};

/// All times are in microseconds, which is fine enough to give back any container's ticks.
pub type Micros = i64;
pub const MILLISECOND: Micros = 1000;
pub const SECOND: Micros = 1_000_000;

/// No reader holds more than this for one frame, or for one piece of its container.
pub const MAX_UNIT_BYTES: usize = 32 << 20;

/// Converts between two clock rates, to the nearest tick. The result leaves room to add to it.
pub fn rescale(ticks: i64, from: i64, to: i64) -> i64 {
    const LIMIT: i128 = 1 << 56;
    let from = i128::from(from.max(1));
    (i128::from(ticks) * i128::from(to) + from / 2).div_euclid(from).clamp(-LIMIT, LIMIT) as i64
}

/// The same on every node and in every release, so it can be part of a name.
pub fn checksum(data: &[u8]) -> u32 {
    static CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
    CRC.checksum(data)
}

/// Splits `count` bytes off the front.
fn take<'a>(bytes: &mut &'a [u8], count: usize) -> Result<&'a [u8], MediaError> {
    bytes.split_off(..count).ok_or(MediaError::Truncated)
}

#[cfg(test)]
mod cost_tests;
#[cfg(test)]
mod metadata_tests;
#[cfg(test)]
mod oddity_tests;
#[cfg(test)]
mod segment_tests;
#[cfg(test)]
mod tests;
