//! MP4 (ISO/IEC 14496-12). It is written in fragments of one frame or in CMAF parts, and read in any form.

mod boxes;
mod demuxer;
mod edits;
mod fragment;
mod movie;
mod packager;
mod part;
mod sample_entry;
mod table;
mod write;

pub(crate) use boxes::header;
pub use demuxer::Mp4Demuxer;
pub(crate) use movie::{Entry, Movie};
pub use packager::{Packager, Part, PartEnd};
pub use write::{frame_header, init, lead_in, why_unsupported};
