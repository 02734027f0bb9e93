//! HLS fragments over websocket: the messages, and the order that each end expects them in.

mod client;
mod message;
mod query;
mod server;

use bytes::Bytes;
pub use client::{Client, Reply};
pub use message::{Accepted, Edge, ErrorCode, Fault, Message, Pull, Push, RelayRequest};
pub use server::{Request, Server};

/// Room for 255 four-byte characters, escaped once as the id and once more inside the token.
pub const MAX_TEXT_BYTES: usize = 16 * 1024;

/// The header in which a node shows its [`crate::auth::NodePass`] to another.
pub const NODE_PASS_HEADER: &str = "x-weir-node";

#[derive(Debug, Clone, PartialEq)]
pub struct Fragment {
    /// In seconds.
    pub duration: f64,
    pub data: Bytes,
}

#[cfg(test)]
mod tests;

pub const HEARTBEAT: &str = "H";

/// The websocket's limits, where a binary message may have this many bytes.
pub fn limits(binary: usize) -> crate::websocket::Limits {
    crate::websocket::Limits { text: MAX_TEXT_BYTES, binary }
}
