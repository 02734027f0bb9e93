//! Recordings: the job that writes them, and all that finds, plays, exports and deletes them.
//!
//! [`weir_protocol::recordings`] says what their files are.

mod catalog;
mod departure;
mod export;
mod exporter;
mod face;
mod folders;
mod holders;
mod job;
mod library;
mod packaging;
mod peer;
mod publishes;
mod query;
mod reader;
mod recorder;
mod remote_file;
mod retention;
mod selection;
mod tending;
mod writer;

pub use departure::Departure;
pub use face::RecordingsFace;
pub use holders::Deletion;
pub use job::Record;
pub(crate) use publishes::mark_end;
pub use query::{Found, Query};
pub use reader::Recordings;
pub use retention::{kept_for, start_retention};
