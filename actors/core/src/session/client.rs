//! The other end of a session.

use std::{any::Any, net::IpAddr};

use bytes::Bytes;

use crate::{grant::PeerGrant, socket::Transport};

pub struct Client {
    pub address: IpAddr,
    /// Set if it is a node of this cluster.
    pub peer: Option<PeerGrant>,
    /// Counts against the limits on connections until it is dropped.
    pub permit: Box<dyn Any>,
}

impl Client {
    /// For a session on a connection that is counted already.
    pub fn at(address: IpAddr) -> Self {
        Self { address, peer: None, permit: Box::new(()) }
    }
}

/// A socket that has passed the limits, the PROXY header, TLS, and any websocket handshake.
pub struct Connection {
    pub transport: Transport,
    /// What came along with the handshake.
    pub unread: Bytes,
    pub client: Client,
}
