//! The HLS face. It has no sessions: a node runs one muxer for each stream that is being asked for.

mod face;
mod muxer;

pub use face::Hls;
