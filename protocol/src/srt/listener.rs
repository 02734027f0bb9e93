//! Answers callers. It keeps nothing of them: a cookie shows that a caller has the address it claims.

use std::{
    hash::{BuildHasher, RandomState},
    net::SocketAddr,
    time::Instant,
};

use subtle::ConstantTimeEq;

use super::{
    Connection, KeyLength, Options, Rejection, Target,
    connection::Terms,
    handshake::{CONCLUSION, Handshake, INDUCTION, MAGIC, MTU, VERSION},
    keys::Keys,
    packet::{Envelope, Packet, control},
};

/// A cookie is good for this long at least, and twice that at most.
const COOKIE_SECONDS: u64 = 60;
/// The next bit marks the id of a group.
const SOCKET_ID_MASK: u32 = (1 << 30) - 1;

#[derive(Clone)]
pub struct Listener {
    /// SipHash under a random key.
    secret: RandomState,
    started: Instant,
    key_length: Option<KeyLength>,
}

pub enum Arrival {
    /// Send this back. It is no larger than what came.
    Answer(Vec<u8>),
    /// A caller has shown its cookie. It repeats that until it hears a verdict.
    Request(Box<Request>),
    /// It is for the connection with this id.
    Packet(u32),
}

pub struct Request {
    /// That of the connection, and the same each time that the request is repeated.
    pub id: u32,
    handshake: Handshake,
}

impl Listener {
    pub fn new(now: Instant) -> Self {
        Self { secret: RandomState::new(), started: now, key_length: None }
    }

    /// Tells callers which length of key to use.
    pub fn advertising(self, key_length: Option<KeyLength>) -> Self {
        Self { key_length, ..self }
    }

    /// `None` if the datagram is to be dropped.
    pub fn read(&self, datagram: &[u8], from: SocketAddr, now: Instant) -> Option<Arrival> {
        let packet = Packet::parse(datagram)?;
        let Some(handshake) = Handshake::parse(&packet) else { return Some(Arrival::Packet(packet.destination)) };
        let handshake = Handshake { peer: from.ip(), ..handshake };
        let period = now.saturating_duration_since(self.started).as_secs() / COOKIE_SECONDS + 1;
        let cookie = |period: u64| self.secret.hash_one(("cookie", from, period)) as u32 | 1;
        match handshake.stage {
            // Another listener's answer is not answered, or one forged datagram would bounce between the two for ever.
            INDUCTION if handshake.extension_field != MAGIC => {
                let plain = Handshake::new(INDUCTION, handshake.socket_id, handshake.first_sequence);
                let plain = Handshake { key_length: self.key_length, ..plain };
                let answer = Handshake { extension_field: MAGIC, cookie: cookie(period), peer: from.ip(), ..plain };
                Some(Arrival::Answer(datagram_of(&answer, self.started, now)))
            }
            CONCLUSION if handshake.cookie == cookie(period) || handshake.cookie == cookie(period - 1) => {
                let id = self.secret.hash_one(("socket", from, handshake.socket_id)) as u32 & SOCKET_ID_MASK | 1;
                Some(Arrival::Request(Request { id, handshake }.into()))
            }
            _ => None,
        }
    }
}

impl Request {
    /// In constant time, since it may serve as a password.
    pub fn has_stream_id(&self, wanted: &[u8]) -> bool {
        self.handshake.stream_id.ct_eq(wanted).into()
    }

    pub fn target(&self) -> Result<Target, Rejection> {
        Target::parse(str::from_utf8(&self.handshake.stream_id).map_err(|_| Rejection::BAD_REQUEST)?)
    }

    /// Checks the passphrase, which takes about a millisecond. The caller hears nothing until [`Connection::accept`].
    pub fn negotiate(&self, options: &Options, now: Instant) -> Result<Connection, Rejection> {
        let asked = &self.handshake;
        let latencies = asked.latencies.filter(|_| asked.version == VERSION).ok_or(Rejection::VERSION)?;
        let latencies = latencies.agree(options.latency);
        asked.unsupported.map_or(Ok(()), Err)?;
        let keys = match (&options.passphrase, &asked.key_material) {
            (Some(passphrase), Some(message)) => Some(Keys::open(passphrase, message)?),
            (None, None) => None,
            _ => return Err(Rejection::UNSECURE),
        };
        if keys.as_ref().zip(options.key_length).is_some_and(|(keys, least)| keys.key_bytes() < least as usize) {
            return Err(Rejection::CRYPTO);
        }
        let response = Handshake {
            mtu: asked.mtu.min(MTU),
            cookie: asked.cookie,
            peer: asked.peer,
            latencies: Some(latencies),
            key_material: asked.key_material.clone(),
            ..Handshake::new(CONCLUSION, self.id, asked.first_sequence)
        };
        let terms = Terms { started: now, latencies, keys, max_stall: options.max_stall };
        Connection::new(asked, terms, Some(response.write(true)), now)
    }

    /// The datagram that refuses the caller.
    pub fn reject(&self, rejection: Rejection, now: Instant) -> Vec<u8> {
        datagram_of(&self.handshake.rejecting(rejection), now, now)
    }
}

/// For a handshake that still has the caller's socket id.
fn datagram_of(handshake: &Handshake, started: Instant, now: Instant) -> Vec<u8> {
    Envelope { destination: handshake.socket_id, started }.control(control::HANDSHAKE, 0, &handshake.write(true), now)
}
