//! A streaming server or an encoder, as a coordinator sees it.

use std::time::Duration;

use serde_json::json;
use tungstenite::Message;

use crate::{Client, Node, PATIENCE, SECRET, application::Headers, sign};

pub struct Control(pub Client);

impl Control {
    /// `kind` is `rtmp`, `wss` or `hls`.
    pub fn connect(node: &Node, kind: &str, headers: &[(&str, &str)]) -> Self {
        let token = sign(SECRET, &json!({"sub": format!("{kind}-control")}));
        let headers = [headers, &[("x-control-auth-token", &token)]].concat();
        Self(Client::connect_with(node.port, &format!("/ws/control/{kind}"), b"", &headers, None).unwrap())
    }

    pub fn encoder(node: &Node, capacity: u32) -> Self {
        let mut encoder = Self::connect(node, "hls", &[]);
        let before = node.metric("encoders");
        encoder.0.say(&format!("REGISTER\n\nCapacity: {capacity}"));
        crate::eventually("the encoder", || node.metric("encoders") > before);
        encoder
    }

    /// A message's arguments, and its type under `type`. `None` if none comes, or the socket closes.
    pub fn hear_within(&mut self, limit: Duration) -> Option<Headers> {
        self.0.tcp.set_read_timeout(Some(limit)).unwrap();
        let Message::Text(text) = self.0.socket.read().ok()? else { return None };
        assert!(!text.contains("\n\n"), "real peers would take what follows an empty line for a body");
        let typed = format!("type:{text}");
        let message: Headers = typed
            .lines()
            .map(|line| line.split_once(':').unwrap())
            .map(|(name, value)| (name.into(), value.into()))
            .collect();
        if message["type"] == "HEARTBEAT" { self.hear_within(limit) } else { Some(message) }
    }

    #[track_caller]
    pub fn expect(&mut self, kind: &str) -> Headers {
        let message = self.hear_within(PATIENCE).unwrap_or_else(|| panic!("no {kind} came"));
        assert_eq!(message["type"], kind, "{message:?}");
        message
    }

    pub fn request(&mut self, channel: &str, key: &str) -> &mut Self {
        self.0.say(&format!("PUBLISH-REQUEST\nRequest-ID: for-{channel}\nStream-Channel: {channel}\nStream-Key: {key}\nUser-IP: 192.0.2.7"));
        self
    }

    /// Sends a message about the stream that another message named.
    pub fn say_of(&mut self, kind: &str, stream: &Headers, more: &str) {
        self.0.say(&format!(
            "{kind}\nStream-Channel: {}\nStream-ID: {}\n{more}",
            stream["Stream-Channel"], stream["Stream-ID"]
        ));
    }
}
