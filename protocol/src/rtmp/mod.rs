//! RTMP, for both ends of a connection.

mod amf;
mod chunk;
mod client;
mod cue_point;
mod data;
mod login;
mod server;

use std::mem;

use bytes::{Buf, BufMut, Bytes};
pub use client::{Address, Client};
pub use data::Rates;
pub use login::Challenge;
pub use server::{Event, Server};
use weir_media::{Kind, MILLISECOND, MediaError, Micros, Sample, TrackAssembler, Tracks, flv, rescale};

use self::{
    amf::Value,
    chunk::{Decoder, Message},
};
use crate::Head;

const VERSION: u8 = 3;
const HANDSHAKE_BYTES: usize = 1536;
/// The one message stream that a connection gets.
const STREAM: u32 = 1;
/// How much a client may send without an acknowledgement.
const WINDOW_BYTES: u32 = 5_000_000;

mod kind {
    pub const CHUNK_SIZE: u8 = 1;
    pub const ABORT: u8 = 2;
    pub const ACKNOWLEDGE: u8 = 3;
    pub const USER_CONTROL: u8 = 4;
    pub const WINDOW: u8 = 5;
    pub const BANDWIDTH: u8 = 6;
    pub const AUDIO: u8 = 8;
    pub const VIDEO: u8 = 9;
    pub const DATA_AMF3: u8 = 15;
    pub const COMMAND_AMF3: u8 = 17;
    pub const DATA: u8 = 18;
    pub const COMMAND: u8 = 20;
    pub const AGGREGATE: u8 = 22;
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RtmpError {
    #[error("the other end does not speak RTMP")]
    NotRtmp,
    #[error("the other end broke the RTMP protocol: {0}")]
    Violation(&'static str),
    #[error("an RTMP message is over its limit")]
    TooLarge,
    #[error("the RTMP server refused: {0:?}")]
    Refused(String),
    #[error("the RTMP server asks for a login; write the URL as rtmp://user:password@host/app/name")]
    Login(Challenge),
    #[error("the RTMP server refused the user or the password")]
    WrongPassword,
    #[error(transparent)]
    Media(#[from] MediaError),
}

impl From<bytes::TryGetError> for RtmpError {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Violation("a message is too short")
    }
}

/// A frame's bytes are the same for every viewer. They need no copy unless they take more than one chunk.
pub(crate) fn frame_head(sample: &Sample) -> Head {
    let tag = flv::frame_header(sample);
    let data = &sample.frame.data;
    let kind = media_kind(sample.track().kind());
    let time = millis(sample.frame.dts);
    let mut bytes = Vec::new();
    let length = tag.len() + data.len();
    if length <= chunk::LARGE_CHUNK_BYTES {
        chunk::put_header(&mut bytes, kind, STREAM, time, length);
        bytes.extend(tag);
    } else if length <= chunk::MAX_MESSAGE_BYTES {
        chunk::put_message(&mut bytes, kind, STREAM, time, &[&tag[..], data].concat(), chunk::LARGE_CHUNK_BYTES);
    }
    Head { bytes: bytes.into(), is_all: length > chunk::LARGE_CHUNK_BYTES }
}

fn media_kind(track: Kind) -> u8 {
    if track == Kind::Video { kind::VIDEO } else { kind::AUDIO }
}

fn millis(time: Micros) -> u32 {
    rescale(time, MILLISECOND, 1) as u32
}

/// What both ends do alike: the handshake, chunks, acknowledgements, pings and media.
struct Connection {
    handshake: Vec<u8>,
    decoder: Decoder,
    output: Vec<u8>,
    /// Of what this end sends.
    chunk_size: usize,
    /// After how many bytes this end acknowledges.
    window: u32,
    received: u32,
    acknowledged: u32,
    /// The last media time, counted on past the wrap of its 32 bits.
    millis: Option<i64>,
}

impl Connection {
    /// Begins the simple handshake, whose zero version tells every client not to expect digests.
    fn new() -> Self {
        let mut output = vec![VERSION];
        output.put_bytes(0, HANDSHAKE_BYTES);
        Self {
            handshake: Vec::new(),
            decoder: Decoder::default(),
            output,
            chunk_size: chunk::FIRST_CHUNK_BYTES,
            // Some encoders name no window of their own, and stop once they have sent this end's.
            window: WINDOW_BYTES / 2,
            received: 0,
            acknowledged: 0,
            millis: None,
        }
    }

    /// The next command, while media goes to `assembler`. `None` once `input` is used up.
    fn read(
        &mut self,
        input: &mut &[u8],
        mut assembler: Option<&mut TrackAssembler>,
    ) -> Result<Option<Vec<Value>>, RtmpError> {
        self.shake_hands(input)?;
        loop {
            let before = input.len();
            let message = self.decoder.decode(input)?;
            self.received = self.received.wrapping_add((before - input.len()) as u32);
            if self.received.wrapping_sub(self.acknowledged) >= self.window {
                self.acknowledged = self.received;
                self.send(kind::ACKNOWLEDGE, 0, &self.received.to_be_bytes());
            }
            let Some(message) = message else { return Ok(None) };
            match (message.kind, &message.body[..]) {
                (kind::COMMAND, body) | (kind::COMMAND_AMF3, [_, body @ ..]) => return amf::read(body).map(Some),
                (kind::WINDOW, mut body) => self.window = body.try_get_u32()?.clamp(4096, WINDOW_BYTES / 2),
                (kind::USER_CONTROL, &[0, 6, a, b, c, d]) => self.send(kind::USER_CONTROL, 0, &[0, 7, a, b, c, d]),
                _ => assembler.iter_mut().try_for_each(|assembler| self.read_media(&message, assembler))?,
            }
        }
    }

    fn shake_hands(&mut self, input: &mut &[u8]) -> Result<(), RtmpError> {
        const FIRST_PART: usize = 1 + HANDSHAKE_BYTES;
        let had = self.handshake.len();
        let taken = input.split_off(..input.len().min(FIRST_PART + HANDSHAKE_BYTES - had)).unwrap_or_default();
        self.handshake.extend(taken);
        self.received = self.received.wrapping_add(taken.len() as u32);
        if self.handshake.first().is_some_and(|version| *version != VERSION) {
            return Err(RtmpError::NotRtmp);
        }
        if had < FIRST_PART && self.handshake.len() >= FIRST_PART {
            self.output.extend(&self.handshake[1..FIRST_PART]);
        }
        Ok(())
    }

    fn has_shaken_hands(&self) -> bool {
        self.handshake.len() > 2 * HANDSHAKE_BYTES
    }

    fn read_media(&mut self, message: &Message, assembler: &mut TrackAssembler) -> Result<(), RtmpError> {
        if message.kind != kind::AGGREGATE {
            return self.read_tag(message.kind, message.time, &message.body, assembler);
        }
        let mut rest = message.body.clone();
        let mut first = None;
        while rest.len() >= 11 {
            let kind = rest.get_u8();
            let length = rest.get_uint(3) as usize;
            let time = rest.get_u32().rotate_right(8);
            let _ = rest.get_uint(3);
            let tag = (rest.len() >= length)
                .then(|| rest.split_to(length))
                .ok_or(RtmpError::Violation("a tag is cut off"))?;
            rest.advance(rest.len().min(4));
            self.read_tag(
                kind,
                message.time.wrapping_add(time.wrapping_sub(*first.get_or_insert(time))),
                &tag,
                assembler,
            )?;
        }
        Ok(())
    }

    fn read_tag(&mut self, kind: u8, time: u32, tag: &Bytes, assembler: &mut TrackAssembler) -> Result<(), RtmpError> {
        let millis = self.millis.map_or(time.into(), |last| last + i64::from(time.wrapping_sub(last as u32) as i32));
        let time = rescale(millis, 1, MILLISECOND);
        let track = match (kind, &tag[..]) {
            (kind::VIDEO, _) => Kind::Video,
            (kind::AUDIO, _) => Kind::Audio,
            (kind::DATA, body) | (kind::DATA_AMF3, [0, body @ ..] | body) => {
                return Ok(data::read(time, body, assembler)?);
            }
            _ => return Ok(()),
        };
        self.millis = Some(millis);
        Ok(flv::read(track, time, tag, assembler)?)
    }

    fn send(&mut self, kind: u8, stream: u32, body: &[u8]) {
        self.send_at(0, kind, stream, body);
    }

    /// A message that is too large for RTMP is left out.
    fn send_at(&mut self, time: Micros, kind: u8, stream: u32, body: &[u8]) {
        if body.len() <= chunk::MAX_MESSAGE_BYTES {
            chunk::put_message(&mut self.output, kind, stream, millis(time), body, self.chunk_size);
        }
    }

    /// Sets up the other end's decoders.
    fn describe(&mut self, stream: u32, tracks: &Tracks, time: Micros) {
        for track in tracks.all() {
            let init = flv::init(track);
            if !init.is_empty() {
                self.send_at(time, media_kind(track.kind()), stream, &init);
            }
        }
    }

    fn set_chunk_size(&mut self, size: usize) {
        self.send(kind::CHUNK_SIZE, 0, &(size as u32).to_be_bytes());
        self.chunk_size = size;
    }

    fn command(&mut self, stream: u32, values: &[Value]) {
        self.send(kind::COMMAND, stream, &amf::write(values));
    }

    fn take_output(&mut self) -> Vec<u8> {
        mem::take(&mut self.output)
    }
}

#[cfg(test)]
mod tests;
