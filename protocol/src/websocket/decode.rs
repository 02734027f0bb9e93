use std::mem;

use super::{End, Message, Opcode, apply_mask, close_code};

const MAX_HEADER: usize = 14;
const MAX_CONTROL_PAYLOAD: u64 = 125;

/// The largest messages to accept, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    pub text: usize,
    /// Zero refuses binary messages altogether.
    pub binary: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("a {kind} message is larger than the limit of {limit} bytes")]
    TooLarge { kind: &'static str, limit: usize },
    #[error("a binary message was not expected here")]
    UnexpectedBinary,
    #[error("a text message is not UTF-8")]
    NotUtf8,
    #[error("broken websocket framing: {0}")]
    Framing(&'static str),
}

impl FrameError {
    pub fn close_code(self) -> u16 {
        match self {
            Self::TooLarge { .. } => close_code::TOO_BIG,
            Self::UnexpectedBinary => close_code::POLICY,
            Self::NotUtf8 => close_code::INVALID_DATA,
            Self::Framing(_) => close_code::PROTOCOL,
        }
    }
}

/// A frame whose payload is still arriving.
#[derive(Debug)]
struct Frame {
    opcode: Opcode,
    last: bool,
    mask: Option<[u8; 4]>,
    len: usize,
    read: usize,
}

impl Frame {
    fn is_control(&self) -> bool {
        self.opcode as u8 >= Opcode::Close as u8
    }
}

#[derive(Debug)]
pub struct Decoder {
    pub limits: Limits,
    end: End,
    header: [u8; MAX_HEADER],
    header_len: usize,
    frame: Option<Frame>,
    /// The kind of the data message being joined from its frames.
    joining: Option<Opcode>,
    data: Vec<u8>,
    control: Vec<u8>,
}

impl Decoder {
    pub fn new(end: End, limits: Limits) -> Self {
        let data = Vec::new();
        let control = Vec::new();
        Self { limits, end, header: [0; MAX_HEADER], header_len: 0, frame: None, joining: None, data, control }
    }

    /// Bytes held for a message that is not complete yet.
    pub fn buffered(&self) -> usize {
        self.data.len()
    }

    /// Frees a partial message, when nothing more will be decoded.
    pub fn discard(&mut self) {
        self.data = Vec::new();
    }

    /// Consumes `input` up to the end of the next message, or all of it. After an error the
    /// connection cannot be read any further.
    pub fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, FrameError> {
        loop {
            let mut frame = match self.frame.take() {
                Some(frame) => frame,
                None if self.fill_header(input) => self.begin_frame()?,
                None => return Ok(None),
            };
            let target = if frame.is_control() { &mut self.control } else { &mut self.data };
            let (chunk, rest) = input.split_at(input.len().min(frame.len - frame.read));
            *input = rest;
            let start = target.len();
            target.extend_from_slice(chunk);
            if let Some(key) = frame.mask {
                apply_mask(&mut target[start..], key, frame.read);
            }
            frame.read += chunk.len();
            if frame.read < frame.len {
                self.frame = Some(frame);
                return Ok(None);
            }
            if frame.last {
                return self.finish(frame.opcode).map(Some);
            }
        }
    }

    fn fill_header(&mut self, input: &mut &[u8]) -> bool {
        while self.header_len < self.header_size() {
            let Some((&byte, rest)) = input.split_first() else { return false };
            self.header[self.header_len] = byte;
            self.header_len += 1;
            *input = rest;
        }
        true
    }

    fn header_size(&self) -> usize {
        match self.header_len {
            0 | 1 => 2,
            _ => 2 + self.length_bytes() + if self.is_masked() { 4 } else { 0 },
        }
    }

    fn length_bytes(&self) -> usize {
        match self.header[1] & 0x7f {
            126 => 2,
            127 => 8,
            _ => 0,
        }
    }

    fn is_masked(&self) -> bool {
        self.header[1] & 0x80 != 0
    }

    fn begin_frame(&mut self) -> Result<Frame, FrameError> {
        self.header_len = 0;
        let (extended, key) = self.header[2..].split_at(self.length_bytes());
        let len = match extended {
            [] => u64::from(self.header[1] & 0x7f),
            bytes => bytes.iter().fold(0, |len, &byte| len << 8 | u64::from(byte)),
        };
        let mask = key.first_chunk().copied().filter(|_| self.is_masked());
        let last = self.header[0] & 0x80 != 0;
        if self.header[0] & 0x70 != 0 {
            return Err(FrameError::Framing("a reserved bit is set"));
        }
        if mask.is_some() != (self.end == End::Server) {
            return Err(FrameError::Framing("clients must mask their frames, and servers must not"));
        }
        let opcode = match (self.header[0] & 0x0f, self.joining) {
            (0, Some(kind)) => kind,
            (0, None) => return Err(FrameError::Framing("a continuation frame continues nothing")),
            (1 | 2, Some(_)) => return Err(FrameError::Framing("a message began inside another")),
            (1, None) => Opcode::Text,
            (2, None) => Opcode::Binary,
            (8, _) => Opcode::Close,
            (9, _) => Opcode::Ping,
            (10, _) => Opcode::Pong,
            _ => return Err(FrameError::Framing("unknown opcode")),
        };
        match opcode {
            Opcode::Binary if self.limits.binary == 0 => return Err(FrameError::UnexpectedBinary),
            Opcode::Binary => self.make_room(opcode, "binary", self.limits.binary, len)?,
            Opcode::Text => self.make_room(opcode, "text", self.limits.text, len)?,
            _ if last && len <= MAX_CONTROL_PAYLOAD => {}
            _ => return Err(FrameError::Framing("a control frame is fragmented or too long")),
        }
        Ok(Frame { opcode, last, mask, len: len as usize, read: 0 })
    }

    fn make_room(&mut self, opcode: Opcode, kind: &'static str, limit: usize, len: u64) -> Result<(), FrameError> {
        // Beyond this, memory follows the bytes that arrive rather than the length that was announced.
        const TRUSTED_LENGTH: usize = 4 << 20;
        if len > limit.saturating_sub(self.data.len()) as u64 {
            return Err(FrameError::TooLarge { kind, limit });
        }
        self.joining = Some(opcode);
        self.data.reserve((len as usize).min(TRUSTED_LENGTH));
        Ok(())
    }

    fn finish(&mut self, opcode: Opcode) -> Result<Message, FrameError> {
        match opcode {
            Opcode::Ping => Ok(Message::Ping(mem::take(&mut self.control).into())),
            Opcode::Pong => Ok(Message::Pong(mem::take(&mut self.control).into())),
            Opcode::Close => parse_close(&mem::take(&mut self.control)).map(Message::Close),
            Opcode::Text => String::from_utf8(self.take_data()).map(Message::Text).map_err(|_| FrameError::NotUtf8),
            Opcode::Binary | Opcode::Continuation => Ok(Message::Binary(self.take_data().into())),
        }
    }

    fn take_data(&mut self) -> Vec<u8> {
        self.joining = None;
        self.data.shrink_to_fit();
        mem::take(&mut self.data)
    }
}

fn parse_close(payload: &[u8]) -> Result<Option<u16>, FrameError> {
    if payload.is_empty() {
        return Ok(None);
    }
    let (code, reason) = payload.split_first_chunk().ok_or(FrameError::Framing("a close code is cut short"))?;
    str::from_utf8(reason).map_err(|_| FrameError::NotUtf8)?;
    match u16::from_be_bytes(*code) {
        code @ (1000..=1003 | 1007..=1014 | 3000..=4999) => Ok(Some(code)),
        _ => Err(FrameError::Framing("unknown close code")),
    }
}
