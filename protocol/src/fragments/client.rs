use base64::prelude::*;
use bytes::Bytes;
use weir_media::{Sample, SampleReader, Stamp, rtp::Batch, timed::TimedInsert};

use super::{
    Accepted, Fault, Fragment,
    message::{duration, split},
};
use crate::{Epoch, Instance, Position, rules::Terms};

/// What a server has said.
#[derive(Debug, Clone, PartialEq)]
pub enum Reply {
    Accepted(Accepted),
    /// Only weir numbers its fragments.
    Fragment(Fragment, Option<Position>),
    Rtp(Batch, Position),
    Frame(Sample, Position),
    /// A track is left out.
    Note(String),
    Ended,
    Refused(Fault),
    Source(Epoch),
    Redirect(Instance),
    Path(Vec<Instance>),
    Terms(Epoch, Terms),
    /// It goes with the next item.
    Insert(TimedInsert),
}

/// The client's end of one connection.
#[derive(Debug, Default)]
pub struct Client {
    announced: Option<Announced>,
    samples: SampleReader,
    /// Of the last item. Only weir sends one.
    pub stamp: Option<Stamp>,
}

#[derive(Debug)]
enum Announced {
    Fragment(f64, Option<Position>),
    Rtp(Position),
    Frame(Position),
}

impl Client {
    pub fn text(&mut self, text: &str) -> Result<Option<Reply>, Fault> {
        let (kind, query) = split(text);
        if matches!(kind.as_str(), "F" | "RTP" | "FRAME") {
            self.stamp = query.value("stamp")?;
        }
        Ok(match kind.as_str() {
            "NOTE" => query.text("message")?.map(Reply::Note),
            "OK" => Some(Reply::Accepted(Accepted { backlog: query.value("backlog")?, path: query.list("path")? })),
            "CLOSE" => Some(Reply::Ended),
            "E" => Some(Reply::Refused(Fault::parse(&query)?)),
            "SOURCE" => Some(Reply::Source(query.required("epoch")?)),
            "REDIRECT" => Some(Reply::Redirect(query.required("node")?)),
            "PATH" => Some(Reply::Path(query.list("path")?)),
            "TERMS" => {
                let terms = Terms {
                    publish: query.value("publish")?,
                    renditions: query.text("renditions")?,
                    record: query.value("record")?,
                    previews: query.text("previews")?,
                };
                Some(Reply::Terms(query.required("epoch")?, terms))
            }
            "INSERT" => {
                let json = query.text("json")?.and_then(|text| BASE64_URL_SAFE_NO_PAD.decode(text).ok());
                json.and_then(|json| serde_json::from_slice(&json).ok()).filter(TimedInsert::is_sane).map(Reply::Insert)
            }
            "F" => {
                self.announced = Some(Announced::Fragment(duration(&query)?, query.value("position")?));
                None
            }
            "RTP" => {
                self.announced = Some(Announced::Rtp(query.required("position")?));
                None
            }
            "FRAME" => {
                self.announced = Some(Announced::Frame(query.required("position")?));
                None
            }
            _ => None,
        })
    }

    pub fn binary(&mut self, data: Bytes) -> Result<Reply, Fault> {
        match self.announced.take() {
            Some(Announced::Fragment(duration, position)) => Ok(Reply::Fragment(Fragment { duration, data }, position)),
            Some(Announced::Rtp(position)) => Ok(Reply::Rtp(Batch::parse(data).map_err(Fault::protocol)?, position)),
            Some(Announced::Frame(position)) => {
                Ok(Reply::Frame(self.samples.read(&data).map_err(Fault::protocol)?, position))
            }
            None => Err(Fault::protocol("a binary message came without its F message")),
        }
    }
}
