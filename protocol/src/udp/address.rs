//! A `udp://` or `rtp://` URL, with ffmpeg's names for its options.

use std::{
    net::{IpAddr, Ipv4Addr},
    str::FromStr,
};

use weir_media::ts::PACKET_SIZE;

/// As many packets as fit in an Ethernet frame.
const USUAL_PACKETS: usize = 7;
/// ffmpeg's.
const USUAL_TTL: u8 = 16;
/// They tune ffmpeg's own buffers, and are found in many URLs.
const NEEDLESS: [&str; 5] = ["fifo_size", "overrun_nonfatal", "buffer_size", "reuse", "timeout"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    /// A source takes either form, whatever this says.
    pub is_rtp: bool,
    /// Without brackets.
    pub host: String,
    pub port: u16,
    pub program: Option<u16>,
    /// That of the interface for multicast. Unset for the one that the routes choose.
    pub local: Option<Ipv4Addr>,
    /// Unless it is empty, only these may send.
    pub sources: Vec<IpAddr>,
    /// For multicast.
    pub ttl: u8,
    /// Of MPEG-TS in a datagram, at most.
    pub packets: usize,
}

impl Address {
    pub fn is_multicast(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok_and(|address| address.is_multicast())
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write a host and a port, as in udp://0.0.0.0:5000 or rtp://239.0.0.1:5000";
        let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "udp" | "rtp")).ok_or(FORM)?;
        let mut address = Self {
            is_rtp: url.scheme() == "rtp",
            host: url.host_str().ok_or(FORM)?.trim_matches(['[', ']']).into(),
            port: url.port().filter(|port| *port > 0).ok_or(FORM)?,
            program: None,
            local: None,
            sources: Vec::new(),
            ttl: USUAL_TTL,
            packets: USUAL_PACKETS,
        };
        // VLC writes a group's sender in the place of a user.
        if !url.username().is_empty() {
            address.sources = sources(url.username())?;
        }
        for (name, value) in url.query_pairs() {
            match &*name {
                "program" => address.program = Some(program(&value)?),
                "localaddr" => {
                    address.local = Some(value.parse().map_err(|_| "write localaddr as an IPv4 address of the node")?)
                }
                "sources" => address.sources = sources(&value)?,
                "ttl" => address.ttl = value.parse().map_err(|_| "write a ttl from 0 to 255")?,
                "pkt_size" => {
                    let size = value.parse().ok().filter(|size| (PACKET_SIZE..=9000).contains(size));
                    address.packets = size.ok_or("write a pkt_size from 188 to 9000")? / PACKET_SIZE;
                }
                name if NEEDLESS.contains(&name) => {}
                _ => return Err("the options of UDP and RTP are program, localaddr, sources, ttl and pkt_size"),
            }
        }
        Ok(address)
    }
}

pub(crate) fn program(text: &str) -> Result<u16, &'static str> {
    text.parse().ok().filter(|number| *number > 0).ok_or("write a program as its number, from 1 to 65535")
}

fn sources(text: &str) -> Result<Vec<IpAddr>, &'static str> {
    text.split(',').map(|source| source.parse().map_err(|_| "write sources as IP addresses, with commas")).collect()
}
