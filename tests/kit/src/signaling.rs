use tungstenite::Message;

use crate::{Client, Node, SECRET, seconds, token};

/// An offer of VP8 from a peer that will never connect.
pub const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\nm=video 9 UDP/TLS/RTP/SAVPF 96\r\na=mid:0\r\n\
    a=ice-ufrag:peer\r\na=ice-pwd:0123456789012345678901\r\na=fingerprint:sha-256 00:01\r\na=rtpmap:96 VP8/90000\r\n";

/// A client of `/ws`.
pub struct Signaling {
    pub heartbeats: u32,
    client: Client,
}

impl Signaling {
    pub fn connect(node: &Node) -> Self {
        let client = Client::connect_with(node.port, "/ws", b"", &[], None).unwrap();
        client.tcp.set_read_timeout(Some(seconds(45))).unwrap();
        Self { heartbeats: 0, client }
    }

    pub fn say(&mut self, text: &str) {
        self.client.say(text);
    }

    /// Sends `PUBLISH` or `PLAY` with a good token.
    pub fn ask(&mut self, kind: &str, request: &str, stream: &str) {
        let token = token(SECRET, if kind == "PLAY" { "PULL" } else { "PUSH" }, stream);
        self.say(&format!("{kind}\nRequest-ID: {request}\nStream-ID: {stream}\nAuth: {token}"));
    }

    pub fn hear_with_heartbeats(&mut self) -> String {
        let text = match self.client.socket.read().unwrap() {
            Message::Close(frame) => format!("closed {}", frame.unwrap().code),
            message => message.to_string(),
        };
        self.heartbeats += u32::from(text == "HEARTBEAT");
        text
    }

    pub fn hear(&mut self) -> String {
        std::iter::repeat_with(|| self.hear_with_heartbeats()).find(|text| text != "HEARTBEAT").unwrap()
    }

    /// Returns the last of the messages.
    #[track_caller]
    pub fn expect(&mut self, kinds: &[&str], request: &str) -> String {
        let mut text = String::new();
        for kind in kinds {
            text = self.hear();
            assert_eq!(text.lines().take(2).collect::<Vec<_>>(), [*kind, &format!("Request-ID: {request}")], "{text}");
        }
        text
    }
}
