//! What an item of a stream holds.

use bytes::Bytes;
use weir_media::rtp::Batch;

use crate::{
    Position,
    fragments::{Fragment, Message},
    websocket::{Opcode, put_frame, put_header},
};

/// The form of a source's media.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Fragments,
    Rtp,
}

impl Shape {
    pub fn name(self) -> &'static str {
        match self {
            Self::Fragments => "fragments",
            Self::Rtp => "rtp",
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Payload {
    Fragment(Fragment),
    Rtp(Batch),
}

impl Payload {
    pub fn shape(&self) -> Shape {
        match self {
            Self::Fragment(_) => Shape::Fragments,
            Self::Rtp(_) => Shape::Rtp,
        }
    }

    pub fn data(&self) -> &Bytes {
        match self {
            Self::Fragment(fragment) => &fragment.data,
            Self::Rtp(batch) => batch.bytes(),
        }
    }

    /// What a node sends before the data: the message that announces it, and the binary frame's header.
    pub fn wire_head(&self, position: Position) -> Bytes {
        let text = match self {
            Self::Fragment(fragment) => Message::Fragment { duration: fragment.duration, position: Some(position) },
            Self::Rtp(_) => Message::Rtp(position),
        }
        .to_string();
        let mut head = Vec::with_capacity(text.len() + 14);
        put_frame(&mut head, Opcode::Text, text.as_bytes(), None);
        put_header(&mut head, Opcode::Binary, self.data().len());
        head.into()
    }
}
