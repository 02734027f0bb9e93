//! The actors of a node: one per session, stream, relay and converter, and those of the coordinator and its workers.
//!
//! Commands travel as messages. Media does not: it goes into a stream's [`feed::Feed`], where each
//! viewer reads it through a cursor. So no mailbox grows with the media, and no command waits behind it.

mod attendance;
mod budget;
pub mod clock;
pub mod convert;
pub mod coordinator;
pub mod encoder;
pub mod exposition;
pub mod feed;
pub mod ffmpeg;
pub mod fragments;
pub mod hls;
pub mod ingest;
pub mod metrics;
mod node;
mod parting;
pub mod random;
mod relay;
pub mod sessions;
pub mod socket;
pub mod store;
pub mod stream;
pub mod task;
pub mod throttle;
pub mod transport;
pub mod uplink;
pub mod webrtc;

pub use node::{Busy, Keys, Node, Workers, keyring};
