//! ICE-lite (RFC 8445): this end never checks a path, and only answers the peer's checks.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use rtc::stun::{
    attributes::{ATTR_ERROR_CODE, ATTR_USE_CANDIDATE, ATTR_USERNAME, ATTR_XORMAPPED_ADDRESS, AttrType},
    fingerprint::FINGERPRINT,
    integrity::MessageIntegrity,
    message::{
        BINDING_ERROR, BINDING_REQUEST, BINDING_SUCCESS, Message, MessageType, Setter, TransactionId, is_stun_message,
    },
    xoraddr::XorMappedAddress,
};

use super::CRYPTO;

#[derive(Debug, Clone)]
pub struct Credentials {
    pub ufrag: String,
    pub password: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Candidate {
    Host(SocketAddr),
    /// A listener, for peers whose networks block UDP (RFC 6544).
    Tcp(SocketAddr),
    /// As a STUN server sees this node.
    Reflexive(SocketAddr),
    /// On a TURN server.
    Relayed(SocketAddr),
}

/// ffmpeg tries only the first host candidate. So the address that STUN has found becomes that, unless the client is
/// on the node's own network. `is_local` tells whether an address is one of this host's.
pub fn lead_with_public_address(candidates: &mut [Candidate], client: IpAddr, is_local: impl Fn(IpAddr) -> bool) {
    let is_near = |candidate: &Candidate| match candidate {
        Candidate::Host(own) if client.is_loopback() => own.ip().is_loopback() || is_local(own.ip()),
        Candidate::Host(own) => {
            IpNet::new(own.ip(), if own.is_ipv4() { 24 } else { 64 }).is_ok_and(|network| network.contains(&client))
        }
        _ => false,
    };
    let is_public = |candidate: &Candidate| matches!(candidate, Candidate::Reflexive(_));
    let Some(public) = candidates.iter().position(is_public) else { return };
    let best = candidates.iter().position(is_near).unwrap_or(public);
    candidates[..=best].rotate_right(1);
    if let Candidate::Reflexive(address) = candidates[0] {
        candidates[0] = Candidate::Host(address);
    }
}

impl Candidate {
    pub(super) fn describe(self, index: usize) -> String {
        let (address, kind, preference): (_, _, u32) = match self {
            Self::Host(address) => (address, "host", 126),
            Self::Tcp(address) => (address, "host tcptype passive", 90),
            Self::Reflexive(address) => (address, "srflx raddr 0.0.0.0 rport 0", 100),
            Self::Relayed(address) => (address, "relay raddr 0.0.0.0 rport 0", 0),
        };
        let priority = preference << 24 | u32::from(u16::MAX - index as u16) << 8 | 255;
        let transport = if matches!(self, Self::Tcp(_)) { "tcp" } else { "udp" };
        format!("candidate:{} 1 {transport} {priority} {} {} typ {kind}", index + 1, address.ip(), address.port())
    }
}

/// A peer's test of one path.
pub struct Check {
    pub ufrag: String,
    /// The peer has chosen this path.
    pub is_nomination: bool,
    request: Message,
}

impl Check {
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let request = read(datagram).filter(|message| message.typ == BINDING_REQUEST)?;
        let username = String::from_utf8(request.get(ATTR_USERNAME).ok()?).ok()?;
        Some(Self {
            ufrag: username.split_once(':')?.0.into(),
            is_nomination: request.contains(ATTR_USE_CANDIDATE),
            request,
        })
    }

    /// `None` unless the peer has shown that it knows the password.
    pub fn answer(&mut self, password: &str, peer: SocketAddr) -> Option<Vec<u8>> {
        is_signed(&mut self.request, password.as_bytes()).then_some(())?;
        let mut response = begin(BINDING_SUCCESS, self.request.transaction_id);
        put_address(&mut response, ATTR_XORMAPPED_ADDRESS, peer)?;
        finish(response, Some(password.as_bytes()))
    }

    /// Withdraws consent (RFC 7675, section 5.2), so that the peer gives the path up at once.
    pub fn forbid(&mut self, password: &str) -> Option<Vec<u8>> {
        is_signed(&mut self.request, password.as_bytes()).then_some(())?;
        let mut response = begin(BINDING_ERROR, self.request.transaction_id);
        response.add(ATTR_ERROR_CODE, b"\0\0\x04\x03Forbidden");
        finish(response, Some(password.as_bytes()))
    }
}

pub fn is_stun(datagram: &[u8]) -> bool {
    datagram.first().is_some_and(|first| *first < 4) && is_stun_message(datagram)
}

pub(super) fn read(datagram: &[u8]) -> Option<Message> {
    let mut message = Message::new();
    (is_stun(datagram) && message.unmarshal_binary(datagram).is_ok()).then_some(message)
}

pub(super) fn is_signed(message: &mut Message, key: &[u8]) -> bool {
    MessageIntegrity::check(message, key, CRYPTO.crypto()).is_ok()
}

pub(super) fn begin(kind: MessageType, id: TransactionId) -> Message {
    let mut message = Message::new();
    message.typ = kind;
    message.transaction_id = id;
    message.write_header();
    message
}

pub(super) fn finish(mut message: Message, key: Option<&[u8]>) -> Option<Vec<u8>> {
    if let Some(key) = key {
        MessageIntegrity::new_raw_integrity_with_provider(key, CRYPTO.crypto()).add_to(&mut message).ok()?;
    }
    FINGERPRINT.add_to(&mut message).ok().map(|()| message.raw)
}

pub(super) fn put_address(message: &mut Message, attribute: AttrType, address: SocketAddr) -> Option<()> {
    XorMappedAddress { ip: address.ip().to_canonical(), port: address.port() }.add_to_as(message, attribute).ok()
}

pub(super) fn get_address(message: &Message, attribute: AttrType) -> Option<SocketAddr> {
    let mut address = XorMappedAddress::default();
    address.get_from_as(message, attribute).ok().map(|()| SocketAddr::new(address.ip, address.port))
}

/// Asks a STUN server for this node's public address.
pub struct AddressQuery(TransactionId);

impl AddressQuery {
    pub fn start() -> (Self, Vec<u8>) {
        let id = TransactionId::new();
        (Self(id), begin(BINDING_REQUEST, id).raw)
    }

    pub fn read_answer(&self, datagram: &[u8]) -> Option<SocketAddr> {
        let answer =
            read(datagram).filter(|message| message.typ == BINDING_SUCCESS && message.transaction_id == self.0)?;
        get_address(&answer, ATTR_XORMAPPED_ADDRESS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_host_candidate_is_one_that_the_client_can_reach() {
        let [own, other, public] =
            ["10.0.1.5:9", "10.0.2.5:9", "203.0.113.7:9"].map(|address| address.parse().unwrap());
        for (client, is_local, first) in [
            ("198.51.100.1", true, public),
            ("10.0.1.77", true, own),
            ("10.0.2.77", true, other),
            ("127.0.0.1", true, own),
            ("127.0.0.1", false, public),
        ] {
            let mut candidates = [Candidate::Host(own), Candidate::Host(other), Candidate::Reflexive(public)];
            lead_with_public_address(&mut candidates, client.parse().unwrap(), |_| is_local);
            assert_eq!(candidates[0], Candidate::Host(first), "{client}");
        }
    }
}
