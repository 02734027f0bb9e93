//! What an item of a stream holds, and what each kind of reader is sent of it.

use std::time::Duration;

use base64::prelude::*;
use bytes::Bytes;
use weir_media::{
    Sample, Stamp,
    codec::standalone::put_annex_b,
    matroska, mp4, raw,
    rtp::{self, Batch},
    timed::TimedInsert,
};

use crate::{
    Position,
    fragments::{Fragment, Message},
    rtmp,
    websocket::{Opcode, put_frame, put_header},
};

/// What a source sends.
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

/// How a face puts a frame on its wire. It runs once per frame for all viewers.
///
/// Declare each as a `static`: framings are told apart by their address.
pub struct Framing(pub fn(&Sample) -> Head);

pub static MP4_MESSAGE: Framing = Framing(|sample| binary_message(mp4::frame_header(sample), &sample.frame.data));
pub static MATROSKA_MESSAGE: Framing =
    Framing(|sample| binary_message(matroska::frame_header(sample), &sample.frame.data));
pub static RAW_MESSAGE: Framing = Framing(|sample| binary_message(raw::frame_header(sample), &sample.frame.data));
pub static ANNEX_B_MESSAGE: Framing = Framing(|sample| {
    let mut message = raw::frame_header(sample);
    put_annex_b(&mut message, sample);
    Head { is_all: true, ..binary_message(message, &[]) }
});
pub static RTMP_MESSAGE: Framing = Framing(rtmp::frame_head);
pub static RTP_PACKETS: Framing =
    Framing(|sample| Head { bytes: rtp::session::packetize(sample).into(), is_all: true });

/// The start of a websocket message that holds `header` and then `data`.
fn binary_message(header: Vec<u8>, data: &[u8]) -> Head {
    let mut bytes = Vec::new();
    put_header(&mut bytes, Opcode::Binary, header.len() + data.len());
    bytes.extend(header);
    Head { bytes: bytes.into(), is_all: false }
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

    /// How long a source may rightly be silent after it. That is no time at all for the other shapes.
    pub fn fragment_duration(&self) -> Duration {
        let Self::Fragment(fragment) = self else { return Duration::ZERO };
        Duration::try_from_secs_f64(fragment.duration.min(60.0)).unwrap_or_default()
    }

    /// As the fragment protocol and relays carry it: a text message, and then a binary one. Any inserts go before.
    pub fn native_head(&self, position: Position, stamp: Stamp, inserts: &[TimedInsert]) -> Head {
        let announcement = match self {
            Self::Fragment(fragment) => Message::Fragment { duration: fragment.duration, position: Some(position) },
            Self::Frame(_) => Message::Frame(position),
            Self::Rtp(_) => Message::Rtp(position),
        };
        let mut bytes = Vec::new();
        for json in inserts.iter().filter_map(|insert| serde_json::to_vec(insert).ok()) {
            let message = format!("INSERT:json={}", BASE64_URL_SAFE_NO_PAD.encode(json));
            put_frame(&mut bytes, Opcode::Text, message.as_bytes(), None);
        }
        put_frame(&mut bytes, Opcode::Text, format!("{announcement}&stamp={stamp}").as_bytes(), None);
        bytes.extend(binary_message(self.sample().map(Sample::relay_header).unwrap_or_default(), self.data()).bytes);
        Head { bytes: bytes.into(), is_all: false }
    }
}
