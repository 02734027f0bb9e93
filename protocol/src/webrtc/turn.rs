//! A node's one allocation on a TURN server (RFC 8656), shared by all its peers.
//!
//! `rtc`'s client renews every permission for ever. Here each peer renews its own, so they end with it.

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::hmac;
use rtc::stun::{
    attributes::{
        ATTR_DATA, ATTR_ERROR_CODE, ATTR_LIFETIME, ATTR_NONCE, ATTR_REALM, ATTR_REQUESTED_TRANSPORT, ATTR_USERNAME,
        ATTR_XOR_PEER_ADDRESS, ATTR_XOR_RELAYED_ADDRESS,
    },
    integrity::MessageIntegrity,
    message::{
        CLASS_ERROR_RESPONSE, CLASS_INDICATION, CLASS_REQUEST, METHOD_ALLOCATE, METHOD_CREATE_PERMISSION, METHOD_DATA,
        METHOD_REFRESH, METHOD_SEND, Message, MessageType, TransactionId,
    },
};

use super::{CRYPTO, ice};

const STALE_NONCE: u16 = 438;
const UDP: [u8; 4] = [17, 0, 0, 0];
const LIFETIME_SECONDS: u32 = 600;
/// Far more often than the lifetime needs, to keep a NAT's mapping open and to notice a restarted server.
const REFRESH_EVERY: Duration = Duration::from_secs(15);
const RETRY_AFTER: Duration = Duration::from_secs(2);
const MAX_UNANSWERED_PERMISSIONS: usize = 1024;

pub enum TurnEvent {
    Data(SocketAddr, Vec<u8>),
    Allocated(SocketAddr),
    Refused(u16),
    /// A request to send again, since the server has changed its nonce.
    Resend(Vec<u8>),
}

struct Login {
    realm: Vec<u8>,
    nonce: Vec<u8>,
    key: Vec<u8>,
}

pub struct Allocation {
    username: String,
    password: String,
    login: Option<Login>,
    relayed: Option<SocketAddr>,
    /// The server still holds an allocation of this node's last run.
    is_stale: bool,
    asked: TransactionId,
    due: Instant,
    /// Requests for permission that have no answer yet.
    permissions: VecDeque<(TransactionId, IpAddr)>,
}

impl Allocation {
    pub fn new(username: String, password: String, now: Instant) -> Self {
        Self {
            username,
            password,
            login: None,
            relayed: None,
            is_stale: false,
            asked: TransactionId::new(),
            due: now,
            permissions: VecDeque::new(),
        }
    }

    pub fn relayed(&self) -> Option<SocketAddr> {
        self.relayed
    }

    /// The request to send, if one is due. Call it each second, and after each answer.
    pub fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        if now < self.due {
            return None;
        }
        self.asked = TransactionId::new();
        self.due = now + RETRY_AFTER;
        let method = if self.relayed.is_some() || self.is_stale { METHOD_REFRESH } else { METHOD_ALLOCATE };
        let mut request = ice::begin(MessageType::new(method, CLASS_REQUEST), self.asked);
        request.add(ATTR_LIFETIME, &if self.is_stale { 0 } else { LIFETIME_SECONDS }.to_be_bytes());
        if method == METHOD_ALLOCATE {
            request.add(ATTR_REQUESTED_TRANSPORT, &UDP);
        }
        self.sign(request)
    }

    /// Lets `peer` send to the relayed address for five minutes.
    pub fn permit(&mut self, peer: IpAddr) -> Option<Vec<u8>> {
        let id = TransactionId::new();
        let request = self.permission_request(id, peer)?;
        if self.permissions.len() == MAX_UNANSWERED_PERMISSIONS {
            self.permissions.pop_front();
        }
        self.permissions.push_back((id, peer));
        Some(request)
    }

    fn permission_request(&self, id: TransactionId, peer: IpAddr) -> Option<Vec<u8>> {
        self.relayed.filter(|relayed| relayed.is_ipv4() == peer.is_ipv4())?;
        let mut request = ice::begin(MessageType::new(METHOD_CREATE_PERMISSION, CLASS_REQUEST), id);
        ice::put_address(&mut request, ATTR_XOR_PEER_ADDRESS, SocketAddr::new(peer, 9))?;
        self.sign(request)
    }

    /// Reads a datagram from the server.
    pub fn read(&mut self, datagram: &[u8], now: Instant) -> Option<TurnEvent> {
        let mut message = ice::read(datagram)?;
        if message.typ == MessageType::new(METHOD_DATA, CLASS_INDICATION) {
            return Some(TurnEvent::Data(
                ice::get_address(&message, ATTR_XOR_PEER_ADDRESS)?,
                message.get(ATTR_DATA).ok()?,
            ));
        }
        if let Some(index) = self.permissions.iter().position(|(id, _)| *id == message.transaction_id) {
            let (_, peer) = self.permissions.remove(index)?;
            error_code(&message).filter(|code| *code == STALE_NONCE)?;
            self.log_in(&message)?;
            // The answer to this one is not waited for, so a server that never relents causes no loop.
            return self.permission_request(TransactionId::new(), peer).map(TurnEvent::Resend);
        }
        if message.transaction_id != self.asked {
            return None;
        }
        if message.typ.class == CLASS_ERROR_RESPONSE {
            return self.read_error(&message, now);
        }
        if self.login.as_ref().is_some_and(|login| !ice::is_signed(&mut message, &login.key)) {
            return None;
        }
        self.due = if std::mem::take(&mut self.is_stale) { now } else { now + REFRESH_EVERY };
        let granted = ice::get_address(&message, ATTR_XOR_RELAYED_ADDRESS)?;
        self.relayed = Some(granted);
        Some(TurnEvent::Allocated(granted))
    }

    fn read_error(&mut self, message: &Message, now: Instant) -> Option<TurnEvent> {
        let code = error_code(message)?;
        match code {
            401 | STALE_NONCE => {
                let had_login = self.login.is_some();
                self.log_in(message)?;
                if had_login {
                    return (code == 401).then_some(TurnEvent::Refused(code));
                }
                self.due = now;
            }
            437 => {
                self.is_stale = message.typ.method == METHOD_ALLOCATE;
                self.relayed = None;
            }
            _ => {
                self.is_stale = false;
                self.relayed = None;
                return Some(TurnEvent::Refused(code));
            }
        }
        None
    }

    /// Takes the realm and the nonce of a challenge.
    fn log_in(&mut self, challenge: &Message) -> Option<()> {
        let realm = challenge.get(ATTR_REALM).ok()?;
        let nonce = challenge.get(ATTR_NONCE).ok()?;
        let username = self.username.clone();
        let password = self.password.clone();
        let name = String::from_utf8_lossy(&realm).into();
        let key = MessageIntegrity::long_term_integrity_key(username, name, password, CRYPTO.crypto()).ok()?;
        self.login = Some(Login { realm, nonce, key });
        Some(())
    }

    fn sign(&self, mut request: Message) -> Option<Vec<u8>> {
        if let Some(login) = &self.login {
            request.add(ATTR_USERNAME, self.username.as_bytes());
            request.add(ATTR_REALM, &login.realm);
            request.add(ATTR_NONCE, &login.nonce);
        }
        ice::finish(request, self.login.as_ref().map(|login| &login.key[..]))
    }
}

fn error_code(message: &Message) -> Option<u16> {
    let [_, _, class, number] = *message.get(ATTR_ERROR_CODE).ok()?.first_chunk()?;
    Some(u16::from(class & 7) * 100 + u16::from(number))
}

/// Asks the server to pass `data` on to `peer`.
pub fn wrap(peer: SocketAddr, data: &[u8]) -> Option<Vec<u8>> {
    let mut indication = ice::begin(MessageType::new(METHOD_SEND, CLASS_INDICATION), TransactionId::new());
    ice::put_address(&mut indication, ATTR_XOR_PEER_ADDRESS, peer)?;
    indication.add(ATTR_DATA, data);
    Some(indication.raw)
}

/// A user name and a password that a TURN server with the same secret takes until `expires`, as coturn's
/// `use-auth-secret` has them.
pub fn expiring_credentials(secret: &str, user: &str, expires: u64) -> (String, String) {
    let name = format!("{expires}:{user}");
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    let password = BASE64_STANDARD.encode(hmac::sign(&key, name.as_bytes()));
    (name, password)
}
