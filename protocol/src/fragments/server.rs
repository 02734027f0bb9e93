use bytes::Bytes;

use super::{
    Fault, Fragment, Pull, Push,
    message::{duration, split},
};
use crate::cmcd::Report;

/// What a client has asked of the server.
#[derive(Debug, Clone, PartialEq)]
pub enum Request {
    Push(Push),
    Pull(Pull),
    Fragment(Fragment),
    /// `CLOSE`: the client is done.
    Finish,
    /// `E`: the client gives up.
    Abort,
    Keyframe,
    /// `CMCD`: how a viewer's playback goes.
    Report(Report),
}

/// The server's end of one connection.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Server {
    #[default]
    Opening,
    Pushing,
    /// `F` has come, with this duration, and its bytes have not.
    Announced(f64),
    Pulling,
}

impl Server {
    pub fn expects_binary(self) -> bool {
        matches!(self, Self::Announced(_))
    }

    pub fn text(&mut self, text: &str) -> Result<Option<Request>, Fault> {
        let (kind, query) = split(text);
        let (next, request) = match (*self, kind.as_str()) {
            (_, "H") => return Ok(None),
            (Self::Opening, "PUSH") => (Self::Pushing, Some(Request::Push(Push::parse(&query)?))),
            (Self::Opening, "PULL") => (Self::Pulling, Some(Request::Pull(Pull::parse(&query)?))),
            (Self::Opening, _) => return Err(Fault::protocol("the first message must be PUSH or PULL")),
            (_, "PUSH" | "PULL") => return Err(Fault::protocol("a connection carries one PUSH or PULL only")),
            (_, "E") => (*self, Some(Request::Abort)),
            (Self::Announced(_), "F" | "CLOSE") => {
                return Err(Fault::protocol("F must be followed by its binary message"));
            }
            (Self::Pushing, "F") => (Self::Announced(duration(&query)?), None),
            (Self::Pulling, "F") => return Err(Fault::protocol("a viewer cannot send fragments")),
            (Self::Pulling, "KEYFRAME") => (*self, Some(Request::Keyframe)),
            (Self::Pulling, "CMCD") => (*self, Report::parse(query.text("data")?.as_deref()).map(Request::Report)),
            (_, "CLOSE") => (*self, Some(Request::Finish)),
            _ => return Ok(None),
        };
        *self = next;
        Ok(request)
    }

    pub fn binary(&mut self, data: Bytes) -> Result<Request, Fault> {
        match *self {
            Self::Announced(_) if data.is_empty() => Err(Fault::protocol("a fragment cannot be empty")),
            Self::Announced(duration) => {
                *self = Self::Pushing;
                Ok(Request::Fragment(Fragment { duration, data }))
            }
            _ => Err(Fault::protocol("a binary message must follow an F message")),
        }
    }
}
