//! Jobs: a folder for each kind, the scheduler that places them, the encoder, and the store for their files.

pub mod backup;
pub mod channel;
pub mod encoder;
mod frames;
mod on_demand;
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
