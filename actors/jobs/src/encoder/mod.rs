//! The encoder, inside a node or alone. It takes orders over its control link, and runs each as a task.

mod actor;
mod archive;
mod context;
mod frame_link;
mod job;
mod ladder;
mod leftovers;
mod outlet;
mod pipeline;
mod plan;
mod previews;
mod pusher;
mod realtime;
mod rendition;
mod restarts;
mod source;
mod splices;
mod transcode;
mod url_source;

pub use actor::start;
pub use context::{EncoderContext, Slots};
pub use frame_link::FrameFace;
pub use leftovers::clear_leftovers;
