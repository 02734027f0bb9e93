//! The messages on `/ws`: a type, then `Name: value` lines, then an empty line and a body.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use weir_media::{Sounds, rtp::Kind};

use crate::StreamId;

pub const MAX_MESSAGE_BYTES: usize = 64 * 1024;
const MAX_REQUEST_ID_CHARS: usize = 255;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Code {
    InvalidAuth,
    InvalidMessage,
    InvalidRequestId,
    InvalidStreamId,
    Protocol,
    LimitRequests,
    Publish,
    Incompatible,
    ConnectionFailed,
    Kicked,
}

impl Code {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::InvalidAuth => "INVALID_AUTH",
            Self::InvalidMessage => "INVALID_MESSAGE",
            Self::InvalidRequestId => "INVALID_REQUEST_ID",
            Self::InvalidStreamId => "INVALID_STREAM_ID",
            Self::Protocol => "PROTOCOL_ERROR",
            Self::LimitRequests => "LIMIT_REQUESTS",
            Self::Publish => "PUBLISH_ERROR",
            Self::Incompatible => "INCOMPATIBLE_MEDIA",
            Self::ConnectionFailed => "CONNECTION_FAILED",
            Self::Kicked => "KICKED",
        }
    }
}

/// The layer that a viewer has pinned, counted from the best. Unset, it gets what its link carries.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quality(pub Option<u8>);

impl FromStr for Quality {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let place = (!text.eq_ignore_ascii_case("auto")).then(|| text.parse()).transpose();
        place.map(Self).map_err(|_| "the quality is auto, or 0 for the best layer, 1 for the next, and so on")
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ClientMessage {
    Heartbeat,
    Publish {
        stream: StreamId,
        auth: String,
        kinds: &'static [Kind],
        has_simulcast: bool,
    },
    Play {
        stream: StreamId,
        auth: String,
        sounds: Sounds,
    },
    Answer(String),
    Quality(Quality),
    /// Unset if it has nothing of use.
    Report(Option<crate::cmcd::Report>),
    /// Empty at the end of the candidates.
    Candidate(String),
    Close,
    /// A type that this node does not know. webrtc-cdn passes over those, so clients may send their own.
    Unknown,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ServerMessage {
    Heartbeat,
    Ok,
    Standby,
    /// A track is left out, for this reason.
    Note(String),
    /// With the STUN and TURN servers that the client may use, if there are any.
    Offer(String, Option<Value>),
    /// The offer holds every candidate, so only their end is ever sent.
    EndOfCandidates,
    Close,
    /// Ends its request, and leaves the socket open.
    Error(Code, String),
}

impl ServerMessage {
    pub fn error(code: Code, message: impl ToString) -> Self {
        Self::Error(code, message.to_string())
    }
}

/// A message and the request that it belongs to, which may be empty.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Addressed<T> {
    pub request: String,
    pub message: T,
}

/// The error is the answer to send.
pub fn parse(text: &str) -> Addressed<Result<ClientMessage, ServerMessage>> {
    let mut lines = text.trim_start().split('\n').map(str::trim);
    let kind = lines.next().unwrap_or_default().to_ascii_uppercase();
    let arguments: Vec<_> =
        lines.by_ref().take_while(|line| !line.is_empty()).filter_map(|line| line.split_once(':')).collect();
    let body = lines.collect::<Vec<_>>().join("\n");
    let argument = |name: &str| {
        arguments.iter().find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map_or("", |(_, value)| value.trim())
    };
    let request = argument("request-id");
    Addressed { request: request.into(), message: parse_ask(&kind, request, argument, body.trim()) }
}

fn parse_ask<'a>(
    kind: &str,
    request: &str,
    argument: impl Fn(&str) -> &'a str,
    body: &str,
) -> Result<ClientMessage, ServerMessage> {
    #[derive(Deserialize)]
    struct Description {
        sdp: String,
    }
    #[derive(Deserialize)]
    struct Candidate {
        candidate: String,
    }
    let invalid = |message: &str| ServerMessage::error(Code::InvalidMessage, message);
    let stream = || argument("stream-id").parse().map_err(|error| ServerMessage::error(Code::InvalidStreamId, error));
    match kind {
        "HEARTBEAT" => Ok(ClientMessage::Heartbeat),
        "PUBLISH" | "PLAY" | "ANSWER" | "CANDIDATE" | "QUALITY" | "CLOSE"
            if !(1..=MAX_REQUEST_ID_CHARS).contains(&request.chars().count()) =>
        {
            Err(ServerMessage::error(Code::InvalidRequestId, "Request-ID must have 1 to 255 characters"))
        }
        "PUBLISH" => {
            let kinds: &[Kind] = match argument("stream-type").to_ascii_uppercase().as_str() {
                "AUDIO" => &[Kind::Audio],
                "VIDEO" => &[Kind::Video],
                "DUAL" | "" => &Kind::BOTH,
                _ => return Err(invalid("Stream-Type must be AUDIO, VIDEO or DUAL")),
            };
            let has_simulcast = argument("simulcast").eq_ignore_ascii_case("true");
            Ok(ClientMessage::Publish { stream: stream()?, auth: argument("auth").into(), kinds, has_simulcast })
        }
        "PLAY" => {
            let sounds = Sounds::First.unless_asked(Some(argument("audio"))).map_err(|fix| invalid(&fix))?;
            Ok(ClientMessage::Play { stream: stream()?, auth: argument("auth").into(), sounds })
        }
        "ANSWER" => serde_json::from_str(body)
            .map(|Description { sdp }| ClientMessage::Answer(sdp))
            .map_err(|_| invalid("the body must be a session description as JSON")),
        "CANDIDATE" if body.is_empty() || body == "null" => Ok(ClientMessage::Candidate(String::new())),
        "CANDIDATE" => serde_json::from_str(body)
            .map(|Candidate { candidate }| ClientMessage::Candidate(candidate))
            .map_err(|_| invalid("the body must be an ICE candidate as JSON")),
        "CMCD" => Ok(ClientMessage::Report(crate::cmcd::Report::parse([argument("data")]))),
        "QUALITY" => argument("quality").parse().map(ClientMessage::Quality).map_err(invalid),
        "CLOSE" => Ok(ClientMessage::Close),
        _ => Ok(ClientMessage::Unknown),
    }
}

impl fmt::Display for Addressed<ServerMessage> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.message {
            ServerMessage::Heartbeat => "HEARTBEAT",
            ServerMessage::Ok => "OK",
            ServerMessage::Standby => "STANDBY",
            ServerMessage::Note(_) => "NOTE",
            ServerMessage::Offer(..) => "OFFER",
            ServerMessage::EndOfCandidates => "CANDIDATE",
            ServerMessage::Close => "CLOSE",
            ServerMessage::Error(..) => "ERROR",
        })?;
        if !self.request.is_empty() {
            write!(f, "\nRequest-ID: {}", self.request)?;
        }
        match &self.message {
            ServerMessage::Offer(sdp, servers) => {
                servers.iter().try_for_each(|servers| write!(f, "\nIce-Servers: {servers}"))?;
                write!(f, "\n\n{}", json!({"type": "offer", "sdp": sdp}))
            }
            ServerMessage::Note(note) => write!(f, "\nMessage: {note}"),
            ServerMessage::Error(code, message) => {
                write!(f, "\nError-Code: {}\nError-Message: {}", code.as_str(), message.replace(['\r', '\n'], " "))
            }
            _ => Ok(()),
        }
    }
}
