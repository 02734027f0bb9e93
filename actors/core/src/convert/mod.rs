//! The converter actors. Each reads one feed and fills another, once per stream and node, for as long as anyone reads that.
//!
//! ```text
//! source ─▶ frames ─┬▶ frames with AAC ──▶ fragments
//!                   └▶ frames with Opus ─▶ RTP
//! ```

mod actor;
mod audio;
mod fragments;
mod frames;
mod io;
mod rtp;
mod view;

pub(crate) use view::View;
