//! What a recording is made of, and which of its files count.
//!
//! A recording is one show. Each node that records it writes *parts*, of at most an hour. A part has a [`Head`], which
//! is rewritten for each segment and lists the newest ones, and *pages*, which list the others and never change.
//!
//! ```text
//! recordings/index/{stream's digest}/{start}-{fence}-{part}.json
//! recordings/{stream's digest}-{start}/{fence}-{part}/{page}.json
//! recordings/{stream's digest}-{start}/{fence}-{part}/{file}.frames
//! ```
//!
//! The source numbers its segments, so two nodes agree on where their parts overlap. A later part then outranks an
//! earlier one from its first segment on, which also shuts out whatever a fenced node goes on writing.

mod clip;
mod clock;
mod cutter;
mod id;
mod index;
mod names;
mod presentation;
mod publish;
mod show;

pub use clip::{Clip, ClipTime, LONGEST_CLIP};
pub use clock::Clock;
pub use cutter::{CutSegment, Cutter};
pub use id::{PartId, Purpose, RecordingId};
pub use index::{Head, PAGE_SEGMENTS, Segment, SegmentKey};
pub use names::MediaName;
pub use presentation::{Coding, Placed, Presentation, coding_of, group_length};
pub use publish::read_publish_playlist;
pub use show::{Hole, Part, Show};

#[cfg(test)]
mod tests;
