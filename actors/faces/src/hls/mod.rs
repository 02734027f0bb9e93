//! The HLS face. It has no sessions: a node runs one muxer for each stream and format that is being asked for.

mod classic;
mod face;
mod index;
mod listing;
mod low_latency;
mod master;
mod muxer;
mod muxers;
mod output;
mod probe;
mod rewind;

pub use face::{Hls, HlsSettings};
