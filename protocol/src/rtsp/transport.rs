//! The `Transport` header, by which both ends agree how a track's packets travel.

use std::{fmt, net::IpAddr, str::FromStr};

use super::message::parameter;

/// Each pair is for RTP and for RTCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// On these channels of the connection.
    Interleaved([u8; 2]),
    /// With these ports of the client.
    Udp([u16; 2]),
}

impl Delivery {
    /// The first that a client offers and may have. `udp_host` is the only address that datagrams may go to.
    pub(super) fn choose(offers: &str, free_channel: u8, udp_host: Option<IpAddr>) -> Option<Self> {
        offers.split(',').find_map(|offer| {
            let has = |word: &str| offer.split(';').any(|own| own.trim().eq_ignore_ascii_case(word));
            if has("RTP/AVP/TCP") {
                return Some(Self::Interleaved(pair(offer, "interleaved").unwrap_or([free_channel, free_channel + 1])));
            }
            let host = udp_host.filter(|_| (has("RTP/AVP") || has("RTP/AVP/UDP")) && !has("multicast"))?;
            let is_own = parameter(offer, "destination").is_none_or(|named| named.parse() == Ok(host));
            pair(offer, "client_port").filter(|ports| is_own && !ports.contains(&0)).map(Self::Udp)
        })
    }
}

impl fmt::Display for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interleaved([rtp, rtcp]) => write!(f, "RTP/AVP/TCP;unicast;interleaved={rtp}-{rtcp}"),
            Self::Udp([rtp, rtcp]) => write!(f, "RTP/AVP;unicast;client_port={rtp}-{rtcp}"),
        }
    }
}

/// Reads `name=4-5`. The second number may be left out.
pub(super) fn pair<T: FromStr + Copy + Into<u32> + TryFrom<u32>>(header: &str, name: &str) -> Option<[T; 2]> {
    let mut numbers = parameter(header, name)?.split('-').map(|number| number.trim().parse::<T>().ok());
    let first = numbers.next()??;
    Some([first, numbers.next().flatten().or(T::try_from(first.into() + 1).ok())?])
}
