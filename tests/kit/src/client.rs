use std::{
    collections::BTreeMap,
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    time::Duration,
};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::{Value, json};
use tungstenite::{Error, HandshakeError, Message, WebSocket, client::ClientRequestBuilder, protocol::WebSocketConfig};

use crate::{Certificate, PATIENCE, SECRET, expiring};

pub trait Wire: Read + Write + Send {}
impl<T: Read + Write + Send> Wire for T {}

pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

pub fn sign(secret: &str, claims: &Value) -> String {
    jsonwebtoken::encode(
        &Default::default(),
        claims,
        &jsonwebtoken::EncodingKey::from_secret(secret.as_bytes()).unwrap(),
    )
    .unwrap()
}

/// `action` is `PUSH` or `PULL`.
pub fn token(secret: &str, action: &str, stream: &str) -> String {
    sign(secret, &expiring(json!({"sub": format!("{action}:{stream}")})))
}

/// A fragment whose every byte depends on its number.
pub fn numbered(number: u64, size: usize) -> Vec<u8> {
    let block: Vec<u8> = (0..251).map(|index| (number as u8).wrapping_mul(31).wrapping_add(index)).collect();
    let mut data = block.repeat(size / block.len() + 1);
    data.truncate(size.max(8));
    data[..8].copy_from_slice(&number.to_be_bytes());
    data
}

/// Also checks that the fragment is whole.
pub fn number_of(data: &[u8]) -> u64 {
    let number = u64::from_be_bytes(*data.first_chunk().unwrap());
    assert!(data == numbered(number, data.len()), "fragment {number} changed on its way");
    number
}

#[derive(Debug, PartialEq)]
pub enum Heard {
    Text(String, BTreeMap<String, String>),
    Fragment(Vec<u8>),
    /// With the close code, if one came.
    Closed(Option<u16>),
    Nothing,
}

/// A fragment client, on a websocket library that weir does not use.
pub struct Client {
    pub socket: WebSocket<Box<dyn Wire>>,
    /// Of the last fragment.
    pub position: String,
    pub(crate) tcp: TcpStream,
}

impl Client {
    /// The error is the HTTP status, if there was one.
    pub fn connect(port: u16) -> Result<Self, Option<u16>> {
        Self::connect_with(port, "/", b"", &[], None)
    }

    /// `preface` is written before anything else, as a proxy would.
    pub fn connect_with(
        port: u16,
        path: &str,
        preface: &[u8],
        headers: &[(&str, &str)],
        tls: Option<&Certificate>,
    ) -> Result<Self, Option<u16>> {
        let mut tcp = TcpStream::connect(("127.0.0.1", port)).map_err(|_| None)?;
        tcp.set_read_timeout(Some(PATIENCE))
            .and(tcp.set_write_timeout(Some(PATIENCE)))
            .and(tcp.set_nodelay(true))
            .unwrap();
        tcp.write_all(preface).map_err(|_| None)?;
        let wire: Box<dyn Wire> = match tls {
            Some(certificate) => Box::new(certificate.connect(tcp.try_clone().unwrap())),
            None => Box::new(tcp.try_clone().unwrap()),
        };
        let request = ClientRequestBuilder::new(format!("ws://127.0.0.1:{port}{path}").parse().unwrap());
        let request = headers.iter().fold(request, |request, (name, value)| request.with_header(*name, *value));
        let config = WebSocketConfig::default().read_buffer_size(16 * 1024).max_frame_size(None);
        match tungstenite::client::client_with_config(request, wire, Some(config)) {
            Ok((socket, _)) => Ok(Self { socket, position: String::new(), tcp }),
            Err(HandshakeError::Failure(Error::Http(response))) => Err(Some(response.status().as_u16())),
            Err(HandshakeError::Interrupted(_)) => panic!("the handshake was neither answered nor refused"),
            Err(_) => Err(None),
        }
    }

    pub fn say(&mut self, text: &str) {
        self.socket.send(text.into()).unwrap();
    }

    /// Sends `PUSH` or `PULL` with a good token. `extra` is appended to the query.
    pub fn ask(&mut self, action: &str, stream: &str, extra: &str) {
        self.say(&format!("{action}:stream={}&auth={}{extra}", encode(stream), token(SECRET, action, stream)));
    }

    #[track_caller]
    pub fn begin(mut self, action: &str, stream: &str, extra: &str) -> Self {
        self.ask(action, stream, extra);
        self.expect("OK");
        self
    }

    pub fn put_bytes(&mut self, data: &[u8]) {
        self.put_timed(data, 1.0);
    }

    pub fn put_timed(&mut self, data: &[u8], seconds: f64) {
        self.say(&format!("F:duration={seconds}"));
        self.socket.send(data.to_vec().into()).unwrap();
    }

    pub fn put(&mut self, number: u64) {
        self.put_bytes(&numbered(number, 10_000));
    }

    /// Passes over heartbeats, and joins `F` with its bytes.
    pub fn hear_within(&mut self, limit: Duration) -> Heard {
        let deadline = std::time::Instant::now() + limit;
        loop {
            self.tcp
                .set_read_timeout(Some(
                    deadline.saturating_duration_since(std::time::Instant::now()).max(Duration::from_millis(1)),
                ))
                .unwrap();
            let text = match self.socket.read() {
                Ok(Message::Text(text)) => text,
                Ok(Message::Binary(data)) => return Heard::Fragment(data.into()),
                Ok(Message::Close(frame)) => {
                    // Sends the answering close, if the other end is still there.
                    let _ = self.socket.flush();
                    return Heard::Closed(frame.map(|frame| frame.code.into()));
                }
                Ok(_) => continue,
                Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => return Heard::Nothing,
                Err(_) => return Heard::Closed(None),
            };
            let (kind, query) = text.split_once(':').unwrap_or((&text, ""));
            let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
            let mut params: BTreeMap<String, String> = pairs
                .map(|(name, value)| (name.into(), percent_decode_str(value).decode_utf8().unwrap().into()))
                .collect();
            match kind {
                "H" => {}
                "F" => {
                    assert!(params["duration"].parse::<f64>().unwrap() > 0.0);
                    self.position = params.remove("position").unwrap_or_default();
                }
                _ => return Heard::Text(kind.into(), params),
            }
        }
    }

    pub fn hear(&mut self) -> Heard {
        self.hear_within(PATIENCE)
    }

    #[track_caller]
    pub fn expect(&mut self, wanted: &str) -> BTreeMap<String, String> {
        match self.hear() {
            Heard::Text(kind, params) if kind == wanted => params,
            Heard::Fragment(data) => {
                panic!("wanted {wanted}, got a fragment that starts {:?}", data.first_chunk::<8>())
            }
            other => panic!("wanted {wanted}, got {other:?}"),
        }
    }

    #[track_caller]
    pub fn take_bytes(&mut self) -> Vec<u8> {
        match self.hear() {
            Heard::Fragment(data) => data,
            other => panic!("wanted a fragment, got {other:?}"),
        }
    }

    #[track_caller]
    pub fn take(&mut self) -> u64 {
        number_of(&self.take_bytes())
    }

    #[track_caller]
    pub fn expect_fragments(&mut self, numbers: impl IntoIterator<Item = u64>) {
        for number in numbers {
            assert_eq!(self.take(), number);
        }
    }

    #[track_caller]
    pub fn expect_end(&mut self) {
        self.expect("CLOSE");
        assert_eq!(self.hear(), Heard::Closed(Some(1000)));
    }

    /// Returns the error's message.
    #[track_caller]
    pub fn expect_error(&mut self, code: &str) -> String {
        let mut params = self.expect("E");
        assert_eq!(params["code"], code, "{params:?}");
        assert!(matches!(self.hear(), Heard::Closed(Some(_))), "the connection stayed open");
        params.remove("message").unwrap()
    }
}

/// A connection without a client's buffers and second descriptor, to hold thousands of.
pub struct Raw(TcpStream);

impl Client {
    pub fn into_raw(self) -> Raw {
        Raw(self.tcp)
    }
}

impl Raw {
    pub fn heartbeat(&mut self) {
        self.0.write_all(&[0x81, 0x81, 0, 0, 0, 0, b'H']).unwrap();
    }
}
