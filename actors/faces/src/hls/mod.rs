//! The face of HLS and DASH. It has no sessions: a node runs one muxer for each stream and format that is being asked
//! for, and both kinds of player are served from what that lists.

mod classic;
mod cmaf;
mod dash;
mod encrypted;
mod face;
mod growing;
mod index;
mod license;
mod listing;
mod master;
mod muxer;
mod muxers;
mod output;
mod probe;
mod rewind;
mod subtitles;

pub use face::{Hls, HlsSettings};
