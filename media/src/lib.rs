//! Codecs and containers. Bytes go in and bytes come out: nothing here opens a socket or reads a clock.

pub mod picture;
pub mod rtp;
pub mod ts;
