//! Recordings: the job that writes them, and all that finds, plays, exports and deletes them.
//!
//! [`weir_protocol::recordings`] says what their files are.

mod catalog;
mod clip;
mod export;
mod face;
mod job;
mod library;
mod peer;
mod publishes;
mod reader;
mod recorder;
mod remote_file;
mod retention;
mod writer;

pub use catalog::Query;
pub use face::RecordingsFace;
pub use job::Record;
pub use reader::{Found, Recordings};
pub use retention::start_retention;
