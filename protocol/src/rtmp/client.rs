use percent_encoding::percent_decode_str;
use weir_media::{Micros, Sample, TrackAssembler, Tracks, flv};

use super::{
    Challenge, Connection, Rates, RtmpError, STREAM,
    amf::{self, Value},
    chunk, data, kind, media_kind,
};
use crate::auth::Action;

const CONNECT: u32 = 1;
const CREATE_STREAM: u32 = 2;
/// That of the commands which some servers want before a publish, and others answer with an error.
const ANNOUNCE: u32 = 3;
/// Some servers take only publishers that begin their name like this.
const ENCODER_NAME: &str = "FMLE/3.0 (compatible; weir)";
/// That of OBS, so every server takes it.
const CHUNK_BYTES: usize = 4096;

#[derive(Clone, PartialEq, Eq)]
pub struct Address {
    pub is_tls: bool,
    /// Without brackets.
    pub host: String,
    pub port: u16,
    app: String,
    name: String,
    /// A user and a password.
    login: Option<[String; 2]>,
    /// The query that answers the server's last challenge.
    answer: Option<String>,
}

impl Address {
    /// Reads `rtmp://host/{app}/{name}` or `rtmps://…`. A query stays with the part that it follows.
    pub fn parse(text: &str) -> Option<Self> {
        let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "rtmp" | "rtmps"))?;
        let is_tls = url.scheme() == "rtmps";
        let path = url[url::Position::BeforePath..url::Position::AfterQuery].strip_prefix('/')?;
        let (app, name) = match url.path()[1..].rfind('/').or_else(|| path.rfind('/')) {
            Some(slash) => (&path[..slash], &path[slash + 1..]),
            // Some servers have no applications, and take this for the stream.
            None => (Some(path).filter(|path| !path.is_empty())?, ""),
        };
        let host = url.host_str()?.trim_matches(['[', ']']).into();
        let port = url.port().unwrap_or(if is_tls { 443 } else { 1935 });
        let decoded = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let login =
            (!url.username().is_empty()).then(|| [url.username(), url.password().unwrap_or_default()].map(decoded));
        Some(Self { is_tls, host, port, app: app.into(), name: name.into(), login, answer: None })
    }

    pub fn has_login(&self) -> bool {
        self.login.is_some()
    }

    /// For the next connection, after one that was refused with this challenge.
    pub fn answering(&self, challenge: Challenge, random: u32) -> Result<Self, RtmpError> {
        let Some([user, password]) = &self.login else { return Err(RtmpError::Login(challenge)) };
        Ok(Self { answer: Some(challenge.answer(user, password, &self.app, random)?), ..self.clone() })
    }
}

/// The end of a connection that plays or publishes a stream.
pub struct Client {
    connection: Connection,
    address: Address,
    action: Action,
    /// The message stream that the server has given.
    stream: u32,
    has_connected: bool,
    is_admitted: bool,
    has_started: bool,
}

impl Client {
    pub fn new(address: Address, action: Action) -> Self {
        let mut connection = Connection::new();
        connection.decoder.limit = 2 * chunk::MAX_MESSAGE_BYTES;
        Self {
            connection,
            address,
            action,
            stream: STREAM,
            has_connected: false,
            is_admitted: false,
            has_started: false,
        }
    }

    /// Whether the server has accepted the connection, and so any login.
    pub fn is_admitted(&self) -> bool {
        self.is_admitted
    }

    /// Whether the server has accepted the request.
    pub fn has_started(&self) -> bool {
        self.has_started
    }

    /// The frames from `time` on are of these tracks.
    pub fn describe(&mut self, tracks: &Tracks, rates: &Rates, time: Micros) {
        let metadata = amf::write(&["@setDataFrame".into(), "onMetaData".into(), data::metadata(tracks, rates)]);
        self.connection.send_at(time, kind::DATA, self.stream, &metadata);
        self.connection.describe(self.stream, tracks, time);
    }

    pub fn send(&mut self, sample: &Sample) {
        let body = [&flv::frame_header(sample)[..], &sample.frame.data].concat();
        self.connection.send_at(sample.frame.dts, media_kind(sample.track().kind()), self.stream, &body);
    }

    /// Tells the server that the publish is over, and has not broken off.
    pub fn unpublish(&mut self) {
        let name = self.address.name.as_str().into();
        self.connection.command(0, &["FCUnpublish".into(), ANNOUNCE.into(), Value::Null, name]);
        self.connection.command(0, &["deleteStream".into(), ANNOUNCE.into(), Value::Null, self.stream.into()]);
    }

    /// The bytes that wait for the rest of their message.
    pub fn held(&self) -> usize {
        self.connection.decoder.held()
    }

    /// What there is to send.
    pub fn take_output(&mut self) -> Vec<u8> {
        self.connection.take_output()
    }

    /// Returns false once the stream is over.
    pub fn read(&mut self, mut input: &[u8], assembler: &mut TrackAssembler) -> Result<bool, RtmpError> {
        while let Some(values) = self.connection.read(&mut input, Some(assembler))? {
            let status = &values[3];
            if let Some(challenge) = Challenge::read(status.field("description").text()).filter(|_| !self.is_admitted)
                && values[0].text() != "_result"
            {
                return Err(RtmpError::Login(challenge));
            }
            match (values[0].text(), status.field("code").text(), status) {
                ("_error", ..) if values[1] == ANNOUNCE.into() => {}
                ("_error", code, _) => return Err(RtmpError::Refused(code.into())),
                (_, code, _) if status.field("level").text() == "error" => return Err(RtmpError::Refused(code.into())),
                (_, "NetStream.Play.Stop" | "NetStream.Play.UnpublishNotify", _) => return Ok(false),
                // The answer to `FCPublish` has the same code, and comes before the publish is asked for.
                ("onStatus", "NetStream.Play.Start" | "NetStream.Publish.Start", _) => self.has_started = true,
                ("_result", ..) if values[1] == CONNECT.into() => {
                    self.is_admitted = true;
                    for command in ["releaseStream", "FCPublish"].into_iter().filter(|_| self.action == Action::Publish)
                    {
                        let name = self.address.name.as_str().into();
                        self.connection.command(0, &[command.into(), ANNOUNCE.into(), Value::Null, name]);
                    }
                    self.connection.command(0, &["createStream".into(), CREATE_STREAM.into(), Value::Null]);
                }
                ("_result", _, Value::Number(stream)) if values[1] == CREATE_STREAM.into() => {
                    self.stream = *stream as u32;
                    let name = self.address.name.as_str().into();
                    let command = match self.action {
                        Action::Play => vec!["play".into(), 0.into(), Value::Null, name],
                        Action::Publish => vec!["publish".into(), 0.into(), Value::Null, name, "live".into()],
                    };
                    self.connection.command(self.stream, &command);
                }
                _ => {}
            }
        }
        if self.connection.has_shaken_hands() && !std::mem::replace(&mut self.has_connected, true) {
            let Address { is_tls, host, port, app, answer, .. } = &self.address;
            let joint = if app.contains('?') { '&' } else { '?' };
            let app = answer.as_ref().map_or(app.clone(), |answer| format!("{app}{joint}{answer}"));
            let scheme = if *is_tls { "rtmps" } else { "rtmp" };
            let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
            let mut connect = Value::object([
                ("app", app.as_str().into()),
                ("tcUrl", Value::Text(format!("{scheme}://{host}:{port}/{app}"))),
                ("type", "nonprivate".into()),
                ("flashVer", ENCODER_NAME.into()),
            ]);
            // A server sends the codecs of Enhanced RTMP only to a player that names them.
            if let (Value::Object(fields), Action::Play) = (&mut connect, self.action) {
                fields.push(("fourCcList".into(), Value::Array(flv::codec_names().map(Into::into).collect())));
            }
            self.connection.set_chunk_size(CHUNK_BYTES);
            self.connection.command(0, &["connect".into(), CONNECT.into(), connect]);
        }
        Ok(true)
    }
}
