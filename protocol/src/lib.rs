//! Messages, tokens and state machines. Input and a time go in, effects come out: nothing here
//! opens a socket or reads a clock.

pub mod auth;
mod backoff;
pub mod cmcd;
pub mod conformance;
pub mod control;
pub mod dash;
mod datagrams;
mod digest;
pub mod encryption;
pub mod files;
pub mod fragments;
pub mod hls;
pub mod http;
mod ids;
pub mod jobs;
mod liveness;
pub mod ownership;
pub mod paths;
pub mod pattern;
pub mod payload;
mod record;
pub mod recordings;
pub mod rtmp;
pub mod rtsp;
pub mod rules;
pub mod srt;
pub mod udp;
pub mod webrtc;
pub mod websocket;
pub mod ws_frames;

pub use backoff::Backoff;
pub use datagrams::Datagrams;
pub use digest::Digest;
pub use ids::{Epoch, IdError, Instance, Position, StreamId, digest};
pub use liveness::{Due, Keepalive, Liveness};
pub use payload::{Framing, Head, Payload, Shape};
pub use record::{Lookup, Record, SourceState, Verdict};
