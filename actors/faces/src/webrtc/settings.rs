//! The WebRTC settings, and their types.

use std::{
    net::{IpAddr, SocketAddr},
    num::NonZeroUsize,
    time::Duration,
};

use weir_config::{FromText, Host, Listen, Secret, Timeout, items};
use weir_core::{clock::unix_seconds, random};
use weir_protocol::webrtc::turn::expiring_credentials;

weir_config::settings!(RtcSettings {
    /// The one UDP address for all WebRTC peers
    listen: Listen = "rtc.listen", "127.0.0.1:8189";
    /// The one TCP address, for peers whose networks block UDP
    tcp_listen: Listen = "rtc.tcp_listen", "off";
    /// The IP addresses, with or without a port, at which peers reach it; unset is the listener's own
    public_address: PublicAddresses = "rtc.public_address", "";
    /// The video codecs that publishers may use, the preferred one first
    codecs: VideoCodecs = "rtc.codecs", "h264,vp8,vp9,av1,h265";
    /// A STUN server that tells this node its public address
    stun: Option<IceServer> = "rtc.stun", "";
    /// A TURN server through which peers can reach this node
    turn: Option<IceServer> = "rtc.turn", "";
    /// The user on the TURN server
    turn_username: Option<String> = "rtc.turn_username", "";
    /// That user's password
    turn_password: Option<Secret> = "rtc.turn_password", "";
    /// Tell clients the TURN server and its password, for their own use
    turn_share: bool = "rtc.turn_share", "false";
    /// The TURN server's shared secret, from which each client gets a password of its own that expires
    turn_secret: Option<Secret> = "rtc.turn_secret", "";
    /// How long such a password lasts
    turn_lifetime: Duration = "rtc.turn_lifetime", "6h";
    /// Open requests on one signaling socket
    max_requests: NonZeroUsize = "rtc.max_requests", "100";
    /// How long a peer may take to answer, to connect, and between packets
    timeout: Timeout = "rtc.timeout", "15s";
});

impl RtcSettings {
    /// The node's own user and password on the TURN server.
    pub(super) fn turn_login(&self) -> (String, String) {
        /// The node keeps its allocation for as long as it runs, and shows this password to nobody.
        const LIFETIME_SECONDS: u64 = 5 * 365 * 86_400;
        match (&self.turn_password, &self.turn_secret) {
            (None, Some(secret)) => expiring_credentials(secret.expose(), "weir", unix_seconds() + LIFETIME_SECONDS),
            (password, _) => {
                (self.turn_username.clone().unwrap_or_default(), password.as_ref().map_or("", Secret::expose).into())
            }
        }
    }

    /// What a client is told of, each with a user and a password if it needs them.
    pub(super) fn ice_servers(&self) -> impl Iterator<Item = (&str, Option<(String, String)>)> {
        let expires = unix_seconds() + self.turn_lifetime.as_secs();
        let own =
            self.turn_secret.as_ref().map(|secret| expiring_credentials(secret.expose(), &random::text(8), expires));
        let login = own.or_else(|| self.turn_share.then(|| self.turn_login()));
        let turn = self.turn.as_ref().zip(login).map(|(server, login)| (&server.url[..], Some(login)));
        self.stun.iter().map(|server| (&server.url[..], None)).chain(turn)
    }
}

/// An address without a port has the listener's.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicAddresses(pub Vec<(IpAddr, Option<u16>)>);

impl FromText for PublicAddresses {
    fn from_text(text: &str) -> Result<Self, String> {
        let parse = |item: &str| match item.parse::<SocketAddr>() {
            Ok(address) => Some((address.ip(), Some(address.port()))),
            Err(_) => item.parse().ok().map(|ip| (ip, None)),
        };
        items(text)
            .map(parse)
            .collect::<Option<_>>()
            .map(Self)
            .ok_or("write IP addresses, such as 203.0.113.7 or 203.0.113.7:8189".into())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VideoCodecs(pub Vec<&'static str>);

impl FromText for VideoCodecs {
    fn from_text(text: &str) -> Result<Self, String> {
        const KNOWN: [&str; 5] = ["vp8", "h264", "vp9", "av1", "h265"];
        let named: Option<Vec<_>> =
            items(text).map(|item| KNOWN.into_iter().find(|name| name.eq_ignore_ascii_case(item))).collect();
        let is_sound = |named: &Vec<&str>| {
            !named.is_empty() && named.iter().enumerate().all(|(at, name)| !named[..at].contains(name))
        };
        named.filter(is_sound).map(Self).ok_or("write some of vp8, h264, vp9, av1 and h265, each once".into())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct IceServer {
    pub url: String,
    /// Unset if it is reached over TCP or TLS, which clients can use and a node cannot.
    pub udp: Option<Host>,
}

impl FromText for IceServer {
    fn from_text(text: &str) -> Result<Self, String> {
        let parse = || {
            let (scheme, rest) =
                text.split_once(':').filter(|(scheme, _)| ["stun", "stuns", "turn", "turns"].contains(scheme))?;
            let (host, transport) = rest.split_once("?transport=").unwrap_or((rest, "udp"));
            let host = Host::parse(host, 3478).filter(|_| text.is_ascii() && ["udp", "tcp"].contains(&transport))?;
            Some(Self { url: text.into(), udp: (transport == "udp" && !scheme.ends_with('s')).then_some(host) })
        };
        parse().ok_or("write a URL such as stun:stun.example.com:3478 or turn:turn.example.com:3478".into())
    }
}
