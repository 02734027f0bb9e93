//! Jobs: a folder for each kind, the scheduler that runs those which rules ask for, and the store for their files.

pub mod backup;
pub mod encoder;
mod playout;
pub mod previews;
pub mod pull;
pub mod realtime;
pub mod recordings;
pub mod remote;
pub mod renditions;
pub mod restream;
pub mod scheduler;
pub mod store;
