//! RTSP 1.0 (RFC 2326): a client that plays cameras, and a server to play from and to publish to.

mod address;
mod client;
mod login;
mod message;
mod sdp;
mod server;
mod transport;

pub use address::{Address, Target};
pub use client::{Client, Progress};
pub use message::interleave;
pub use server::{Event, Outlet, Server, Status};
pub use transport::Delivery;
use weir_media::MediaError;

/// No error quotes a URL, which may hold a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RtspError {
    #[error("the other end does not speak RTSP")]
    NotRtsp,
    #[error("an RTSP message has more than 16 KiB of headers or 64 KiB of body")]
    TooLarge,
    #[error("the server answered {method} with status {status}{}", advice(*.status))]
    Refused { method: &'static str, status: u16 },
    #[error("the server answered with status 401: {0}")]
    Login(&'static str),
    #[error("the server redirects to an address that is no RTSP URL, or from TLS to none")]
    BadRedirect,
    #[error("{0}")]
    Unplayable(String),
    #[error(transparent)]
    Media(#[from] MediaError),
}

fn advice(status: u16) -> &'static str {
    match status {
        403 => ": this user may not watch",
        404 => ": check the URL's path",
        453 | 503 => ": it may have no room for another client",
        461 => ": it does not offer this transport",
        _ => "",
    }
}

#[cfg(test)]
mod tests;
