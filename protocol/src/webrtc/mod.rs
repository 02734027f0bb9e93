//! WebRTC for a forwarding unit, on the DTLS, SRTP, STUN, RTCP and SDP parts of the `rtc` crate.
//!
//! `rtc`'s own peer connection is left out: it keeps a copy of every packet for every viewer, to
//! resend from. Here all viewers resend from the same shared batches.

mod bandwidth;
mod egress;
pub mod ice;
mod ingest;
mod layer_choice;
mod reception;
pub mod sdp;
mod secure;
pub mod signaling;
mod track_sender;
pub mod turn;
mod twcc;

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

pub use egress::Egress;
pub use ingest::Ingest;
use rtc::crypto::RTCCryptoProvider;
pub use secure::{Identity, Outgoing, Plain, Secure, SecureError};

pub use crate::Datagrams;

pub type Rtcp = Vec<Box<dyn rtc::rtcp::Packet>>;

static CRYPTO: LazyLock<Arc<dyn RTCCryptoProvider>> =
    LazyLock::new(|| rtc::crypto::default_provider().expect("rtc is built with its ring provider"));

/// The number nearest to `near` that ends in these 16 bits.
fn extend(sequence: u16, near: u64) -> u64 {
    near.saturating_add_signed((sequence.wrapping_sub(near as u16) as i16).into())
}

fn is_due(due: &mut Instant, interval: Duration, now: Instant) -> bool {
    let is_due = now >= *due;
    if is_due {
        *due = now + interval;
    }
    is_due
}

#[cfg(test)]
mod link_tests;
#[cfg(test)]
mod peer_tests;
#[cfg(test)]
mod tests;
