//! The encoder. It takes jobs from its coordinator, and runs each as a task.

mod actor;
mod archive;
mod context;
mod job;
pub(crate) mod ladder;
mod ladder_publisher;
pub(crate) mod plan;
mod previews;
mod pusher;
mod rendition;
mod restarts;
pub(crate) mod slots;
mod source;
pub(crate) mod transcode;

pub use actor::start;
pub use context::EncoderContext;
pub use slots::Slots;
