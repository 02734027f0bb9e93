//! MP4 (ISO/IEC 14496-12). It is written in fragments of one frame, in CMAF parts or as one file, and read in any form.

mod boxes;
mod cbcs;
mod demuxer;
mod edits;
mod entry;
mod file_index;
mod fragment;
mod movie;
mod movie_track;
mod packager;
mod part;
mod sample_entry;
mod table;
mod text;
mod track_index;
mod write;

pub(crate) use boxes::header;
pub use cbcs::Cbcs;
pub use demuxer::Mp4Demuxer;
pub(crate) use entry::{Entry, MAX_ENTRIES};
pub use file_index::{Chunk, FileIndex, file_tracks};
pub(crate) use movie::Movie;
pub use packager::{Packager, Part, PartEnd};
pub use part::{ID3_SCHEME, segment};
pub use text::{text_init, text_segment};
pub use write::{frame_header, init, lead_in, why_unsupported};
