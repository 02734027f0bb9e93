//! What an item of a stream holds, and what each kind of reader is sent of it.

use bytes::Bytes;
use weir_media::{Sample, Stamp, codec::nal, matroska, mp4, raw, rtp::Batch};

use crate::{
    Position,
    fragments::{Fragment, Message},
    rtmp,
    websocket::{Opcode, put_frame, put_header},
};

/// The form of a source's media.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Fragments,
    Frames,
    Rtp,
}

impl Shape {
    pub fn name(self) -> &'static str {
        match self {
            Self::Fragments => "fragments",
            Self::Frames => "frames",
            Self::Rtp => "rtp",
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Payload {
    Fragment(Fragment),
    Frame(Sample),
    Rtp(Batch),
}

/// How a payload goes on the wire. All but the first are for frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// As the fragment protocol and relays carry it.
    Native,
    Mp4,
    Matroska,
    Raw,
    AnnexB,
    Rtmp,
}

impl Framing {
    pub const COUNT: usize = 6;
}

/// What goes before a payload's data, or in its place.
pub struct Head {
    pub bytes: Box<[u8]>,
    pub is_all: bool,
}

impl Payload {
    pub fn shape(&self) -> Shape {
        match self {
            Self::Fragment(_) => Shape::Fragments,
            Self::Frame(_) => Shape::Frames,
            Self::Rtp(_) => Shape::Rtp,
        }
    }

    pub fn data(&self) -> &Bytes {
        match self {
            Self::Fragment(fragment) => &fragment.data,
            Self::Frame(sample) => &sample.frame.data,
            Self::Rtp(batch) => batch.bytes(),
        }
    }

    pub fn sample(&self) -> Option<&Sample> {
        if let Self::Frame(sample) = self { Some(sample) } else { None }
    }

    pub fn head(&self, framing: Framing, position: Position, stamp: Stamp) -> Head {
        let mut bytes = Vec::new();
        let is_all = framing == Framing::AnnexB;
        let inner = match (self.sample(), framing) {
            (Some(sample), Framing::Mp4) => mp4::frame_header(sample),
            (Some(sample), Framing::Matroska) => matroska::frame_header(sample),
            (Some(sample), Framing::Raw) => raw::frame_header(sample),
            (Some(sample), Framing::AnnexB) => {
                let mut message = raw::frame_header(sample);
                nal::put_annex_b(&mut message, sample);
                message
            }
            (Some(sample), Framing::Rtmp) => return rtmp::frame_head(sample),
            (sample, _) => {
                let announcement = match self {
                    Self::Fragment(fragment) => {
                        Message::Fragment { duration: fragment.duration, position: Some(position) }
                    }
                    Self::Frame(_) => Message::Frame(position),
                    Self::Rtp(_) => Message::Rtp(position),
                };
                put_frame(&mut bytes, Opcode::Text, format!("{announcement}&stamp={stamp}").as_bytes(), None);
                sample.map(Sample::relay_header).unwrap_or_default()
            }
        };
        put_header(&mut bytes, Opcode::Binary, inner.len() + if is_all { 0 } else { self.data().len() });
        bytes.extend(inner);
        Head { bytes: bytes.into(), is_all }
    }
}
