//! A client of the transport face, and one of HLS.

use serde_json::{Value, json};
use tungstenite::{Error, Message};
use weir_protocol::conformance::{Breach, playlist, rules, variants};

use crate::{Client, Frames, Node, Response, SECRET, encode, request, token};

pub struct Transport {
    pub client: Client,
    /// All that was heard so far.
    pub texts: Vec<Value>,
    pub binaries: Vec<Vec<u8>>,
    /// The close code and reason.
    pub closed: Option<(u16, String)>,
}

impl Node {
    /// `name` is a stream and a suffix. `query` starts with `&`.
    #[track_caller]
    pub fn watch(&self, name: &str, query: &str) -> Transport {
        Transport::connect(self, "PULL", name, query).expect("the handshake was refused")
    }

    #[track_caller]
    pub fn publish(&self, name: &str) -> Transport {
        let mut publisher = Transport::connect(self, "PUSH", name, "&push=1").expect("the handshake was refused");
        publisher.until("play");
        publisher
    }

    pub fn get(&self, path: &str) -> Response {
        request("GET", self.port, path, &[])
    }

    #[track_caller]
    pub fn playlist(&self, stream: &str) -> Playlist {
        self.playlist_at(&format!("/hls/{}/index.m3u8?tkn={}", encode(stream), token(SECRET, "PULL", stream)))
    }

    #[track_caller]
    pub fn playlist_at(&self, path: &str) -> Playlist {
        let response = self.get(path);
        assert_eq!(response.status, 200, "{}", response.body);
        Playlist::parse(path, response.body)
    }
}

fn resolve(path: &str, uri: &str) -> String {
    url::Url::parse(&format!("http://node{path}")).unwrap().join(uri).unwrap()[url::Position::BeforePath..].into()
}

fn breaches_of(text: &str) -> Vec<Breach> {
    let lines = playlist::lines(text).unwrap_or_default();
    match text {
        // A publish's own list is written before its codecs are known.
        _ if text.contains("CODECS=") => variants::read(&lines, &"http://node/".parse().unwrap()).1,
        _ if text.contains("#EXTINF") => rules::of_playlist(&playlist::Playlist::read(&lines)),
        _ => Vec::new(),
    }
}

#[derive(Clone)]
pub struct Playlist {
    pub path: String,
    pub text: String,
    pub paths: Vec<String>,
}

impl Playlist {
    /// Every playlist that a test reads is held to the rules of `weir check`.
    #[track_caller]
    pub fn parse(path: &str, text: String) -> Self {
        let breaches = breaches_of(&text);
        assert!(breaches.is_empty(), "{breaches:?} in {text}");
        let uris = text.lines().filter(|line| !line.starts_with('#'));
        Self { paths: uris.map(|uri| resolve(path, uri)).collect(), text, path: path.into() }
    }

    /// The values of all tags of this name.
    pub fn numbers(&self, tag: &str) -> Vec<f64> {
        let values = self.text.lines().filter_map(|line| line.strip_prefix(tag)?.strip_prefix(':'));
        values.map(|value| value.trim_end_matches(',').parse().unwrap()).collect()
    }

    /// The paths in the `URI` attributes of the lines that start with `tag`.
    pub fn uris(&self, tag: &str) -> Vec<String> {
        let tagged = self.text.lines().filter(|line| line.starts_with(tag));
        tagged
            .filter_map(|line| line.split_once("URI=\"")?.1.split('"').next())
            .map(|uri| resolve(&self.path, uri))
            .collect()
    }

    /// Asks the nodes in turn.
    #[track_caller]
    pub fn download(&self, nodes: &[&Node]) -> Vec<u8> {
        let fetch = |(path, node): (&String, &&Node)| {
            Some(node.get(path)).filter(|response| response.status == 200).expect(path).bytes
        };
        self.paths.iter().zip(nodes.iter().cycle()).flat_map(fetch).collect()
    }
}

impl Transport {
    /// The error is the HTTP status.
    pub fn connect(node: &Node, action: &str, name: &str, query: &str) -> Result<Self, Option<u16>> {
        let (stream, suffix) = name.rsplit_once('.').unwrap();
        Self::open(node, &format!("/{}.{suffix}?tkn={}{query}", encode(stream), token(SECRET, action, stream)))
    }

    pub fn open(node: &Node, path: &str) -> Result<Self, Option<u16>> {
        let client = Client::connect_with(node.port, path, b"", &[], None)?;
        Ok(Self { client, texts: Vec::new(), binaries: Vec::new(), closed: None })
    }

    pub fn say(&mut self, message: Value) {
        self.client.say(&message.to_string());
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.client.socket.send(bytes.to_vec().into()).unwrap();
    }

    pub fn send_frames(&mut self, frames: &Frames) {
        self.say(frames.codec_data());
        frames.frames.iter().for_each(|frame| self.send(&frame.message()));
    }

    /// Takes in one message. Returns false once the socket is closed.
    #[track_caller]
    pub fn hear(&mut self) -> bool {
        match self.client.socket.read() {
            Ok(Message::Text(text)) => self.texts.push(serde_json::from_str(&text).unwrap_or(json!({"text": *text}))),
            Ok(Message::Binary(data)) => self.binaries.push(data.into()),
            Ok(Message::Close(frame)) => {
                let _ = self.client.socket.flush();
                self.closed =
                    Some(frame.map_or((1005, String::new()), |frame| (frame.code.into(), frame.reason.to_string())));
            }
            Ok(_) => {}
            Err(Error::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock => {
                panic!("nothing came after {:?}", self.texts.last())
            }
            Err(_) => _ = self.closed.get_or_insert((1006, String::new())),
        }
        self.closed.is_none()
    }

    #[track_caller]
    pub fn until_that(&mut self, is_wanted: impl Fn(&Value) -> bool) -> Value {
        let from = self.texts.len();
        let start = std::time::Instant::now();
        while !self.texts[from..].last().is_some_and(&is_wanted) {
            assert!(
                self.hear() && start.elapsed() < 2 * crate::PATIENCE,
                "{:?} after {:?}",
                self.closed,
                self.texts.last()
            );
        }
        self.texts.last().unwrap().clone()
    }

    /// The next message of this type.
    #[track_caller]
    pub fn until(&mut self, kind: &str) -> Value {
        self.until_that(|message| message["type"] == kind)
    }

    #[track_caller]
    pub fn ask(&mut self, request: Value, answer: &str) -> Value {
        self.say(request);
        self.until(answer)
    }

    /// Plays as fast as it can from the start of the window.
    pub fn play_all(mut self) -> Self {
        self.say(json!({"type": "set_speed", "play_rate": "fast-forward"}));
        self.ask(json!({"type": "play", "seek_time": 0}), "seek");
        self
    }

    #[track_caller]
    pub fn until_closed(&mut self) -> (u16, String) {
        while self.hear() {}
        self.closed.clone().unwrap()
    }

    /// Ends a publish.
    #[track_caller]
    pub fn finish(mut self) {
        self.say(json!({"type": "stop"}));
        assert_eq!(self.until_closed().0, 1000);
    }

    /// What `.raw` or `.h264` has brought.
    pub fn frames(&self) -> Frames {
        Frames::received(self.texts.iter().rfind(|text| text["data"]["codecs"].is_array()).unwrap(), &self.binaries)
    }

    pub fn infos(&self) -> String {
        self.texts.iter().filter_map(|text| text["msg"].as_str()).collect::<Vec<_>>().join("\n")
    }
}

impl Node {
    /// Holds a playlist, and those that it lists, to the rules of Apple's players for that time.
    #[track_caller]
    pub fn check_hls(&self, path: &str, time: &str) {
        crate::run(crate::weir().args(["check", &format!("http://127.0.0.1:{}{path}", self.port), "--time", time]));
    }
}
