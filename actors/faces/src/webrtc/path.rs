//! The route that datagrams take between this node and one peer.

use std::net::{IpAddr, SocketAddr};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Path {
    /// On a host with several addresses, the answer must come from the one that was asked.
    Direct {
        peer: SocketAddr,
        local: Option<IpAddr>,
    },
    Relayed {
        peer: SocketAddr,
    },
    /// Connections through a proxy may share an address, so each has a number.
    Tcp {
        peer: SocketAddr,
        number: u64,
    },
}

impl Path {
    pub fn peer(self) -> SocketAddr {
        let (Self::Direct { peer, .. } | Self::Relayed { peer } | Self::Tcp { peer, .. }) = self;
        peer
    }
}
