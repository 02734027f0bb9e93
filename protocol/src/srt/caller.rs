//! The handshake of the end that connects.

use std::time::{Duration, Instant};

use super::{
    Connection, KeyLength, Options, Rejection,
    connection::Terms,
    handshake::{CONCLUSION, Handshake, INDUCTION, Latencies, MAGIC, VERSION},
    keys::Keys,
    packet::{Envelope, Kind, Packet, SEQUENCE_MASK, control},
};

/// An induction is sent as UDT would: its version, and its number for datagram sockets.
const UDT_VERSION: u32 = 4;
const UDT_DATAGRAMS: u16 = 2;

pub struct Caller {
    options: Options,
    /// What is sent now.
    request: Handshake,
    stream_id: Vec<u8>,
    /// A salt, and enough for a key of any length.
    secrets: [[u8; 16]; 3],
    keys: Option<Keys>,
    started: Instant,
}

pub enum Progress {
    Unchanged,
    /// There is a new request to send.
    Advanced,
    Connected(Box<Connection>),
}

impl Caller {
    /// How often the request is sent until it is answered.
    pub const RETRY: Duration = Duration::from_millis(250);

    /// The numbers from `random` must not be guessable.
    pub fn new(options: Options, stream_id: &str, mut random: impl FnMut() -> u64, now: Instant) -> Self {
        let plain = Handshake::new(INDUCTION, random() as u32 >> 2 | 1, random() as u32 & SEQUENCE_MASK);
        let request = Handshake { version: UDT_VERSION, extension_field: UDT_DATAGRAMS, ..plain };
        let secrets = [(); 3].map(|()| (u128::from(random()) << 64 | u128::from(random())).to_be_bytes());
        Self { options, request, stream_id: stream_id.into(), secrets, keys: None, started: now }
    }

    pub fn request(&self, now: Instant) -> Vec<u8> {
        let envelope = Envelope { destination: 0, started: self.started };
        envelope.control(control::HANDSHAKE, 0, &self.request.write(false), now)
    }

    pub fn read(&mut self, datagram: &[u8], now: Instant) -> Result<Progress, Rejection> {
        let packet = Packet::parse(datagram).filter(|packet| packet.destination == self.request.socket_id);
        if let Some(Packet { kind: Kind::Control { kind: control::SHUTDOWN, .. }, .. }) = packet {
            return Err(Rejection::BY_PEER);
        }
        let Some(answer) = packet.as_ref().and_then(Handshake::parse) else { return Ok(Progress::Unchanged) };
        answer.rejection().map_or(Ok(()), Err)?;
        match answer.stage {
            stage if stage != self.request.stage => Ok(Progress::Unchanged),
            _ if answer.version != VERSION => Err(Rejection::VERSION),
            INDUCTION if answer.extension_field != MAGIC => Err(Rejection::ROGUE),
            INDUCTION => {
                let latency = self.options.latency;
                let key_length = self.options.key_length.or(answer.key_length).unwrap_or(KeyLength::Aes128);
                let [salt, key @ ..] = self.secrets;
                let key = &key.as_flattened()[..key_length as usize];
                self.keys = self.options.passphrase.as_ref().map(|passphrase| Keys::generate(passphrase, salt, key));
                self.request = Handshake {
                    key_length: self.keys.as_ref().map(|_| key_length),
                    cookie: answer.cookie,
                    latencies: Some(Latencies { receiving: latency, sending: latency }),
                    key_material: self.keys.as_ref().map(Keys::message),
                    stream_id: self.stream_id.clone(),
                    ..Handshake::new(CONCLUSION, self.request.socket_id, self.request.first_sequence)
                };
                Ok(Progress::Advanced)
            }
            _ => self.conclude(answer, now).map(|connection| Progress::Connected(connection.into())),
        }
    }

    fn conclude(&self, answer: Handshake, now: Instant) -> Result<Connection, Rejection> {
        answer.unsupported.map_or(Ok(()), Err)?;
        // A listener that could open the keys sends them back.
        match (&self.request.key_material, &answer.key_material) {
            (Some(sent), Some(returned)) if sent != returned => return Err(Rejection::BAD_SECRET),
            (Some(_), None) | (None, Some(_)) => return Err(Rejection::UNSECURE),
            _ => {}
        }
        let latencies = answer.latencies.ok_or(Rejection::ROGUE)?.agree(self.options.latency);
        let terms =
            Terms { started: self.started, latencies, keys: self.keys.clone(), max_stall: self.options.max_stall };
        Connection::new(&Handshake { first_sequence: self.request.first_sequence, ..answer }, terms, None, now)
    }
}
