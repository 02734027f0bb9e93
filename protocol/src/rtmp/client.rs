use weir_media::{Sample, TrackAssembler, Tracks};

use super::{Connection, RtmpError, amf::Value, chunk, frame_head};
use crate::auth::Action;

const CONNECT: u32 = 1;
const CREATE_STREAM: u32 = 2;
/// No message of this end may be larger. Servers refuse the largest size, and some are strict with players.
const CHUNK_SIZES: [u32; 2] = [1 << 20, 4096];

#[derive(Clone, PartialEq, Eq)]
pub struct Address {
    pub is_tls: bool,
    /// Without brackets.
    pub host: String,
    pub port: u16,
    app: String,
    name: String,
}

impl Address {
    /// Reads `rtmp://host/{app}/{name}` or `rtmps://…`.
    pub fn parse(text: &str) -> Option<Self> {
        let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "rtmp" | "rtmps"))?;
        let is_tls = url.scheme() == "rtmps";
        let (app, name) = url.path().strip_prefix('/')?.rsplit_once('/')?;
        let host = url.host_str()?.trim_matches(['[', ']']).into();
        let port = url.port().unwrap_or(if is_tls { 443 } else { 1935 });
        Some(Self { is_tls, host, port, app: app.into(), name: name.into() })
    }
}

/// The end of a connection that plays or publishes a stream.
pub struct Client {
    connection: Connection,
    address: Address,
    action: Action,
    has_connected: bool,
    has_started: bool,
}

impl Client {
    pub fn new(address: Address, action: Action) -> Self {
        let mut connection = Connection::default();
        connection.decoder.limit = 2 * chunk::MAX_MESSAGE_BYTES;
        connection.greet();
        Self { connection, address, action, has_connected: false, has_started: false }
    }

    /// Whether the server has accepted the request.
    pub fn has_started(&self) -> bool {
        self.has_started
    }

    pub fn describe(&mut self, tracks: &Tracks) {
        self.connection.describe(tracks, 0);
    }

    pub fn send(&mut self, sample: &Sample) {
        self.connection.output.extend([&frame_head(sample).bytes[..], &sample.frame.data].concat());
    }

    /// What there is to send.
    pub fn take_output(&mut self) -> Vec<u8> {
        self.connection.take_output()
    }

    /// Returns false once the stream is over.
    pub fn read(&mut self, mut input: &[u8], assembler: &mut TrackAssembler) -> Result<bool, RtmpError> {
        while let Some(values) = self.connection.read(&mut input, Some(assembler))? {
            let status = &values[3];
            match (values[0].text(), status.field("code").text(), status) {
                ("_error", code, _) => return Err(RtmpError::Refused(code.into())),
                (_, code, _) if status.field("level").text() == "error" => return Err(RtmpError::Refused(code.into())),
                (_, "NetStream.Play.Stop" | "NetStream.Play.UnpublishNotify", _) => return Ok(false),
                (_, "NetStream.Play.Start" | "NetStream.Publish.Start", _) => self.has_started = true,
                ("_result", ..) if values[1] == CONNECT.into() => {
                    self.connection.command(0, &["createStream".into(), CREATE_STREAM.into(), Value::Null]);
                }
                ("_result", _, Value::Number(stream)) if values[1] == CREATE_STREAM.into() => {
                    let verb = if self.action == Action::Play { "play" } else { "publish" };
                    self.connection.command(
                        *stream as u32,
                        &[verb.into(), 0.into(), Value::Null, self.address.name.as_str().into()],
                    );
                }
                _ => {}
            }
        }
        if self.connection.has_shaken_hands() && !std::mem::replace(&mut self.has_connected, true) {
            let Address { host, port, app, .. } = &self.address;
            let fields = [("app", app.as_str().into()), ("tcUrl", Value::Text(format!("rtmp://{host}:{port}/{app}")))];
            self.connection.send(super::kind::CHUNK_SIZE, 0, &CHUNK_SIZES[self.action as usize].to_be_bytes());
            self.connection.command(0, &["connect".into(), CONNECT.into(), Value::object(fields)]);
        }
        Ok(true)
    }
}
