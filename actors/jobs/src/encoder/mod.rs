//! The encoder. It takes jobs from its coordinator, and runs each as a task.

mod actor;
mod archive;
mod context;
mod job;
mod ladder;
mod ladder_publisher;
mod previews;
mod pusher;
mod rendition;
mod restarts;
mod source;
mod transcode;

pub use actor::start;
pub use context::EncoderContext;
