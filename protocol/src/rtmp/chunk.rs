//! The chunks that RTMP cuts its messages into.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};

use super::{RtmpError, kind};

pub(super) const MAX_MESSAGE_BYTES: usize = 0xff_ffff;
/// Nearly every frame fits in one such chunk. nginx-rtmp and MediaMTX refuse sizes over 10 MiB.
pub(super) const LARGE_CHUNK_BYTES: usize = 1 << 20;
pub(super) const FIRST_CHUNK_BYTES: usize = 128;
/// What a connection may hold until it is let in as a source.
const OPENING_LIMIT: usize = 64 << 10;
const MAX_CHUNK_STREAMS: usize = 64;
const EXTENDED: u32 = 0xff_ffff;

pub(super) struct Message {
    pub kind: u8,
    pub time: u32,
    pub body: Bytes,
}

fn chunk_stream_for(kind: u8, stream: u32) -> u8 {
    match kind {
        ..kind::AUDIO => 2,
        kind::AUDIO => 4,
        kind::VIDEO => 6,
        _ if stream == 0 => 3,
        _ => 5,
    }
}

/// A whole message, in chunks of `chunk_size`.
pub(super) fn put_message(out: &mut Vec<u8>, kind: u8, stream: u32, time: u32, body: &[u8], chunk_size: usize) {
    put_header(out, kind, stream, time, body.len());
    for (index, chunk) in body.chunks(chunk_size).enumerate() {
        if index > 0 {
            out.push(0xc0 | chunk_stream_for(kind, stream));
        }
        if index > 0 && time >= EXTENDED {
            out.put_u32(time);
        }
        out.put_slice(chunk);
    }
}

/// The header of a message's first chunk.
pub(super) fn put_header(out: &mut Vec<u8>, kind: u8, stream: u32, time: u32, length: usize) {
    out.push(chunk_stream_for(kind, stream));
    out.put_uint(time.min(EXTENDED).into(), 3);
    out.put_uint(length as u64, 3);
    out.push(kind);
    out.put_u32_le(stream);
    if time >= EXTENDED {
        out.put_u32(time);
    }
}

/// A chunk stream: later chunks leave out what is as before.
#[derive(Default)]
struct ChunkStream {
    kind: u8,
    length: usize,
    time: u32,
    /// The last time field, which is a step unless it began the chunk stream.
    field: u32,
    is_extended: bool,
    body: Vec<u8>,
}

pub(super) struct Decoder {
    pub limit: usize,
    chunk_size: usize,
    chunk_streams: BTreeMap<u32, ChunkStream>,
    header: Vec<u8>,
    /// The chunk stream of the chunk that is being read, and what is left of that.
    open: Option<(u32, usize)>,
    /// Whether chunks of type 3 repeat an extended timestamp. The specification says so, and older encoders do not.
    repeats_extension: Option<bool>,
    /// Bytes that were taken for such a timestamp, and were none.
    reread: Vec<u8>,
}

impl Default for Decoder {
    fn default() -> Self {
        Self {
            limit: OPENING_LIMIT,
            chunk_size: FIRST_CHUNK_BYTES,
            chunk_streams: BTreeMap::new(),
            header: Vec::new(),
            open: None,
            repeats_extension: None,
            reread: Vec::new(),
        }
    }
}

impl Decoder {
    pub fn held(&self) -> usize {
        self.chunk_streams.values().map(|chunk_stream| chunk_stream.body.len()).sum()
    }

    /// `None` once `input` is used up.
    pub fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, RtmpError> {
        if !self.reread.is_empty() {
            let bytes = std::mem::take(&mut self.reread);
            let mut rest = &bytes[..];
            let message = self.decode(&mut rest)?;
            self.reread = rest.into();
            if message.is_some() {
                return Ok(message);
            }
        }
        loop {
            while self.open.is_none() {
                let Some(byte) = input.split_off_first() else { return Ok(None) };
                self.header.push(*byte);
                self.read_header()?;
            }
            if !self.reread.is_empty() {
                return self.decode(input);
            }
            let Some((id, left)) = self.open.take() else { continue };
            let chunk_stream = self.chunk_streams.entry(id).or_default();
            let part = input.split_off(..left.min(input.len())).unwrap_or_default();
            // A source's frame is then not moved as it grows. A stranger's stated length is not believed.
            if chunk_stream.body.is_empty() && self.limit > OPENING_LIMIT {
                chunk_stream.body.reserve_exact(chunk_stream.length.min(OPENING_LIMIT));
            }
            chunk_stream.body.extend_from_slice(part);
            if part.len() < left {
                self.open = Some((id, left - part.len()));
                return Ok(None);
            }
            if chunk_stream.body.len() == chunk_stream.length {
                let message = Message {
                    kind: chunk_stream.kind,
                    time: chunk_stream.time,
                    body: std::mem::take(&mut chunk_stream.body).into_boxed_slice().into(),
                };
                match message.kind {
                    kind::CHUNK_SIZE => {
                        self.chunk_size = ((&message.body[..]).try_get_u32()? as usize).clamp(1, MAX_MESSAGE_BYTES)
                    }
                    kind::ABORT => self
                        .chunk_streams
                        .get_mut(&(&message.body[..]).try_get_u32()?)
                        .into_iter()
                        .for_each(|chunk_stream| chunk_stream.body.clear()),
                    _ => return Ok(Some(message)),
                }
            }
        }
    }

    /// Opens the chunk once its header is whole.
    fn read_header(&mut self) -> Result<(), RtmpError> {
        let (format, id, mut fields) = match self.header[..] {
            [first, ref rest @ ..] if first & 0x3f >= 2 => (first >> 6, u32::from(first & 0x3f), rest),
            [first, low, ref rest @ ..] if first & 0x3f == 0 => (first >> 6, 64 + u32::from(low), rest),
            [first, low, high, ref rest @ ..] => (first >> 6, 64 + u32::from(u16::from_le_bytes([low, high])), rest),
            _ => return Ok(()),
        };
        let size = [11, 7, 3, 0][usize::from(format)];
        if fields.len() < size {
            return Ok(());
        }
        let is_extended = if format == 3 {
            let extended = self.chunk_streams.get(&id).filter(|chunk_stream| chunk_stream.is_extended);
            if let (Some(&ChunkStream { field, time, .. }), None) = (extended, self.repeats_extension) {
                let expected = [field, time, time.wrapping_add(field)];
                if !expected.iter().any(|value| value.to_be_bytes().starts_with(fields)) {
                    self.repeats_extension = Some(false);
                    self.reread = fields.into();
                } else if fields.len() == 4 {
                    self.repeats_extension = Some(true);
                }
            }
            extended.is_some() && self.repeats_extension != Some(false)
        } else {
            fields[..3] == [0xff; 3]
        };
        if fields.len() < size + 4 * usize::from(is_extended) {
            return Ok(());
        }
        if !self.chunk_streams.contains_key(&id) && (format > 1 || self.chunk_streams.len() == MAX_CHUNK_STREAMS) {
            return Err(RtmpError::Violation("a chunk continues nothing, or there are too many chunk streams"));
        }
        let held = self.held();
        let chunk_stream = self.chunk_streams.entry(id).or_default();
        let extension = is_extended.then(|| (&fields[size..]).get_u32());
        if format < 3 {
            let short = fields.get_uint(3) as u32;
            chunk_stream.field = extension.unwrap_or(short);
            chunk_stream.is_extended = is_extended;
        }
        if format < 2 {
            chunk_stream.length = fields.get_uint(3) as usize;
            chunk_stream.kind = fields.get_u8();
            chunk_stream.body = Vec::new();
        }
        if chunk_stream.body.is_empty() {
            chunk_stream.time =
                if format == 0 { chunk_stream.field } else { chunk_stream.time.wrapping_add(chunk_stream.field) };
        }
        let left = chunk_stream.length - chunk_stream.body.len();
        self.open = Some((id, left.min(self.chunk_size)));
        self.header.clear();
        if held + left > self.limit { Err(RtmpError::TooLarge) } else { Ok(()) }
    }
}
