//! Jobs: a folder for each kind, the scheduler that runs those which rules ask for, and the store for their files.

pub mod encoder;
pub mod previews;
pub mod recordings;
pub mod renditions;
pub mod scheduler;
pub mod store;
