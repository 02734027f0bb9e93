//! The converter actors. Each reads one feed and fills another, once per stream and node, for as long as anyone reads that.
//!
//! ```text
//! source ─▶ frames ─┬▶ frames with AAC or MP3 ─┬▶ fragments
//!                   │                          └▶ frames with AAC
//!                   └▶ frames with Opus ─▶ RTP
//! ```

mod actor;
mod audio;
mod audio_conversion;
mod engine;
mod fragments;
mod frames;
mod io;
mod rtp;
mod transcoder;
mod view;

pub(crate) use audio_conversion::{AudioConversion, Converted};
pub(crate) use view::View;
