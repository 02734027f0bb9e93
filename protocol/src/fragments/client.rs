use bytes::Bytes;
use weir_media::rtp::Batch;

use super::{
    Accepted, Fault, Fragment,
    message::{duration, split},
};
use crate::{Epoch, Instance, Position};

/// What a server has said.
#[derive(Debug, Clone, PartialEq)]
pub enum Reply {
    Accepted(Accepted),
    /// Only weir numbers its fragments.
    Fragment(Fragment, Option<Position>),
    Rtp(Batch, Position),
    Ended,
    Refused(Fault),
    Source(Epoch),
    Redirect(Instance),
    Path(Vec<Instance>),
}

/// The client's end of one connection.
#[derive(Debug, Default)]
pub struct Client {
    announced: Option<Announced>,
}

#[derive(Debug)]
enum Announced {
    Fragment(f64, Option<Position>),
    Rtp(Position),
}

impl Client {
    pub fn text(&mut self, text: &str) -> Result<Option<Reply>, Fault> {
        let (kind, query) = split(text);
        Ok(match kind.as_str() {
            "OK" => Some(Reply::Accepted(Accepted { backlog: query.value("backlog")?, path: query.list("path")? })),
            "CLOSE" => Some(Reply::Ended),
            "E" => Some(Reply::Refused(Fault::parse(&query)?)),
            "SOURCE" => Some(Reply::Source(query.required("epoch")?)),
            "REDIRECT" => Some(Reply::Redirect(query.required("node")?)),
            "PATH" => Some(Reply::Path(query.list("path")?)),
            "F" => {
                self.announced = Some(Announced::Fragment(duration(&query)?, query.value("position")?));
                None
            }
            "RTP" => {
                self.announced = Some(Announced::Rtp(query.required("position")?));
                None
            }
            _ => None,
        })
    }

    pub fn binary(&mut self, data: Bytes) -> Result<Reply, Fault> {
        match self.announced.take() {
            Some(Announced::Fragment(duration, position)) => Ok(Reply::Fragment(Fragment { duration, data }, position)),
            Some(Announced::Rtp(position)) => Ok(Reply::Rtp(Batch::parse(data).map_err(Fault::protocol)?, position)),
            None => Err(Fault::protocol("a binary message came without its F message")),
        }
    }
}
