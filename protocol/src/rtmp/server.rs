use weir_media::{Micros, TrackAssembler, Tracks};

use super::{
    Connection, RtmpError, STREAM, WINDOW_BYTES,
    amf::{self, Value},
    chunk, data, kind,
};

const STREAM_BEGINS: u8 = 0;
const STREAM_ENDS: u8 = 1;

/// What a client has asked for. In `rtmp://host/{app}/{name}`, the app is the channel and the name is the key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    Publish {
        app: String,
        name: String,
    },
    Play {
        app: String,
        name: String,
    },
    /// It is done.
    Stop,
}

/// The server's end of one connection, which publishes or plays one stream.
pub struct Server {
    connection: Connection,
    app: Option<String>,
    has_asked: bool,
    is_publishing: bool,
}

impl Default for Server {
    fn default() -> Self {
        Self { connection: Connection::new(), app: None, has_asked: false, is_publishing: false }
    }
}

impl Server {
    pub fn held(&self) -> usize {
        self.connection.decoder.held()
    }

    /// What there is to send.
    pub fn take_output(&mut self) -> Vec<u8> {
        self.connection.take_output()
    }

    /// `None` once `input` is used up.
    pub fn read(&mut self, input: &mut &[u8], assembler: &mut TrackAssembler) -> Result<Option<Event>, RtmpError> {
        while let Some(values) = self.connection.read(input, self.is_publishing.then_some(assembler))? {
            let result = |value| ["_result".into(), values[1].clone(), Value::Null, value];
            match (values[0].text(), self.app.is_some(), self.has_asked) {
                ("connect", false, _) => self.connect(&values),
                (_, false, _) => return Err(RtmpError::Violation("the first command must be connect")),
                ("createStream", ..) => self.connection.command(0, &result(STREAM.into())),
                // Hardware encoders wait for these answers before they go on.
                (command @ ("releaseStream" | "FCPublish"), ..) => {
                    if values[1] != 0.into() {
                        self.connection.command(0, &result(Value::Null));
                    }
                    if command == "FCPublish" {
                        let status = status("status", "NetStream.Publish.Start", "ready to publish");
                        self.connection.command(0, &["onFCPublish".into(), 0.into(), Value::Null, status]);
                    }
                }
                ("publish" | "play", _, true) => {
                    return Err(RtmpError::Violation("a connection carries one stream only"));
                }
                (command @ ("publish" | "play"), ..) => {
                    self.has_asked = true;
                    let app = self.app.clone().unwrap_or_default();
                    let name = values[3].text().to_owned();
                    return Ok(Some(if command == "play" {
                        Event::Play { app, name }
                    } else {
                        Event::Publish { app, name }
                    }));
                }
                ("deleteStream" | "closeStream" | "FCUnpublish", _, true) => return Ok(Some(Event::Stop)),
                _ => {}
            }
        }
        Ok(None)
    }

    fn connect(&mut self, values: &[Value]) {
        self.app = Some(values[2].field("app").text().trim_end_matches('/').into());
        self.connection.send(kind::WINDOW, 0, &WINDOW_BYTES.to_be_bytes());
        self.connection.send(kind::BANDWIDTH, 0, &[&WINDOW_BYTES.to_be_bytes()[..], &[2]].concat());
        self.connection.set_chunk_size(chunk::LARGE_CHUNK_BYTES);
        let server = Value::object([("fmsVer", "FMS/3,0,1,123".into()), ("capabilities", 31.into())]);
        let status = status("status", "NetConnection.Connect.Success", "connected");
        self.connection.command(0, &["_result".into(), values[1].clone(), server, status]);
    }

    pub fn accept_publish(&mut self) {
        self.is_publishing = true;
        self.connection.decoder.limit = 2 * chunk::MAX_MESSAGE_BYTES;
        self.tell("status", "NetStream.Publish.Start", "publishing");
    }

    pub fn accept_play(&mut self) {
        self.stream_event(STREAM_BEGINS);
        self.tell("status", "NetStream.Play.Start", "playing");
    }

    /// Sets the player up for these tracks, and tells it of those that were left out.
    pub fn describe(&mut self, tracks: &Tracks, time: Micros) {
        self.connection.send(
            kind::DATA,
            STREAM,
            &amf::write(&["onMetaData".into(), data::metadata(tracks, &data::Rates::default())]),
        );
        tracks.notes().iter().for_each(|note| self.tell("warning", "NetStream.Play.TrackLeftOut", note));
        self.connection.describe(STREAM, tracks, time);
    }

    pub fn end_play(&mut self) {
        self.stream_event(STREAM_ENDS);
        self.tell("status", "NetStream.Play.UnpublishNotify", "the stream is over");
        self.tell("status", "NetStream.Play.Stop", "the stream is over");
    }

    /// Encoders show the reason to their user.
    pub fn fail(&mut self, code: &str, reason: &str) {
        if self.app.is_some() {
            self.tell("error", code, reason);
        }
    }

    fn stream_event(&mut self, event: u8) {
        self.connection.send(kind::USER_CONTROL, 0, &[&[0, event], &STREAM.to_be_bytes()[..]].concat());
    }

    fn tell(&mut self, level: &str, code: &str, description: &str) {
        self.connection.command(STREAM, &["onStatus".into(), 0.into(), Value::Null, status(level, code, description)]);
    }
}

fn status(level: &str, code: &str, description: &str) -> Value {
    Value::object([("level", level.into()), ("code", code.into()), ("description", description.into())])
}
