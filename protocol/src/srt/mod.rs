//! SRT in live mode (draft-sharabayko-srt), for both ends of a connection that carries MPEG-TS.
//!
//! A [`Listener`] or a [`Caller`] shakes hands, and yields a [`Connection`].

mod address;
mod caller;
mod connection;
mod handshake;
mod keys;
mod listener;
mod packet;
mod receiver;
mod rejection;
mod sender;
mod stream_id;

use std::time::Duration;

pub use address::{Address, KeyLength, Passphrase};
pub use caller::{Caller, Progress};
pub use connection::{Connection, End, Statistics};
pub use listener::{Arrival, Listener, Request};
pub use rejection::Rejection;
pub use stream_id::Target;

use crate::{Framing, Head};

/// What SRT's own programs use.
pub const DEFAULT_LATENCY: Duration = Duration::from_millis(120);
/// Packets that may be on their way, or wait for an earlier one.
const WINDOW: u32 = 8192;

/// A frame's MPEG-TS packets, for [`Connection::write`].
pub static TS_PACKETS: Framing =
    Framing(|sample| Head { bytes: weir_media::ts::frame_packets(sample).into(), is_all: true });

/// One end's side of the handshake.
#[derive(Clone)]
pub struct Options {
    /// The least. The greater of the two ends' is used.
    pub latency: Duration,
    pub passphrase: Option<Passphrase>,
    /// A caller's own, or the least that a listener takes. A caller without one takes the listener's, or else AES-128.
    pub key_length: Option<KeyLength>,
    /// How long the other end may have no room for more.
    pub max_stall: Duration,
}

#[cfg(test)]
mod tests;
