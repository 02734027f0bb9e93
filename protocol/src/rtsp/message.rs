//! What travels on an RTSP connection: requests, responses, and packets between them.

use std::{fmt::Display, io::Write, mem, str::FromStr};

use super::RtspError;

const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_BODY_BYTES: usize = 64 << 10;
const PACKET: u8 = b'$';
const PACKET_HEADER_BYTES: usize = 4;

pub(super) struct Message {
    head: String,
    pub body: Vec<u8>,
}

impl Message {
    /// `None` for a request.
    pub fn status(&self) -> Option<u16> {
        self.head.strip_prefix("RTSP/")?.split_whitespace().nth(1)?.parse().ok()
    }

    /// A request's method, URL and version.
    pub fn request_line(&self) -> [&str; 3] {
        let mut words = self.head.lines().next().unwrap_or_default().split_whitespace();
        [(); 3].map(|()| words.next().unwrap_or_default())
    }

    pub fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        let fields = self.head.lines().skip(1).filter_map(|line| line.split_once(':'));
        fields.filter(move |(own, _)| own.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).next()
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Option<T> {
        self.header(name)?.parse().ok()
    }
}

/// The value of `name=value` in a list with semicolons.
pub(super) fn parameter<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = list.split(';').filter_map(|pair| pair.split_once('='));
    pairs.find(|(own, _)| own.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim().trim_matches('"'))
}

pub(super) enum Unit<'a> {
    Packet {
        channel: u8,
        data: &'a [u8],
    },
    Message(Message),
    /// Bytes that are neither. Reading goes on at the next thing that looks like one.
    Junk,
}

/// Takes input that is cut anywhere. A packet that comes in one piece is not copied.
#[derive(Default)]
pub(super) struct Decoder {
    partial: Vec<u8>,
    /// Whether `partial` is a packet that has been given out.
    is_spent: bool,
    /// A message whose body is in `partial`, and that body's length.
    awaited: Option<(Message, usize)>,
    /// Set after junk, in which any byte may look like the start of a packet.
    is_lost: bool,
}

impl Decoder {
    pub fn held(&self) -> usize {
        self.partial.capacity()
    }

    /// `None` once the input is used up.
    pub fn next<'a, 'input: 'a>(&'a mut self, input: &mut &'input [u8]) -> Result<Option<Unit<'a>>, RtspError> {
        if mem::take(&mut self.is_spent) {
            self.partial.clear();
        }
        if self.awaited.is_some() {
            return Ok(self.read_body(input));
        }
        if self.partial.is_empty() {
            *input = input.trim_ascii_start();
        }
        match self.partial.first().or(input.first()) {
            None => Ok(None),
            Some(&PACKET) if !self.is_lost => Ok(self.read_packet(input)),
            Some(&PACKET) => {
                if !self.fill(input, PACKET_HEADER_BYTES + 1) {
                    return Ok(None);
                }
                // A low channel, a usual length, and RTP's version.
                if let [_, ..16, high @ ..16, low, 0x80..0xc0] = self.partial[..]
                    && [high, low] != [0, 0]
                {
                    self.is_lost = false;
                    return Ok(self.read_packet(input));
                }
                let next = self.partial.iter().skip(1).position(|byte| *byte == PACKET);
                self.partial.drain(..next.map_or(self.partial.len(), |at| at + 1));
                Ok(Some(Unit::Junk))
            }
            Some(b'A'..=b'Z') => self.read_head(input),
            Some(_) => {
                let may_begin = |byte: &u8| *byte == PACKET || byte.is_ascii_uppercase();
                let junk = input.iter().skip(1).position(may_begin).map_or(input.len(), |at| at + 1);
                *input = &input[junk..];
                Ok(self.lose())
            }
        }
    }

    fn lose(&mut self) -> Option<Unit<'static>> {
        self.partial.clear();
        self.is_lost = true;
        Some(Unit::Junk)
    }

    /// Returns whether `partial` has that many bytes now.
    fn fill(&mut self, input: &mut &[u8], length: usize) -> bool {
        let (taken, rest) = input.split_at(length.saturating_sub(self.partial.len()).min(input.len()));
        self.partial.extend_from_slice(taken);
        *input = rest;
        self.partial.len() >= length
    }

    fn read_packet<'a, 'input: 'a>(&'a mut self, input: &mut &'input [u8]) -> Option<Unit<'a>> {
        let length =
            |bytes: &[u8]| Some(PACKET_HEADER_BYTES + usize::from(u16::from_be_bytes(*bytes.get(2..)?.first_chunk()?)));
        let packet = match length(input).filter(|length| self.partial.is_empty() && *length <= input.len()) {
            Some(length) => input.split_off(..length)?,
            None => {
                self.fill(input, PACKET_HEADER_BYTES);
                self.is_spent = self.fill(input, length(&self.partial)?);
                self.is_spent.then_some(&self.partial[..])?
            }
        };
        Some(Unit::Packet { channel: packet[1], data: &packet[PACKET_HEADER_BYTES..] })
    }

    fn read_head(&mut self, input: &mut &[u8]) -> Result<Option<Unit<'static>>, RtspError> {
        while !(self.partial.ends_with(b"\n\r\n") || self.partial.ends_with(b"\n\n")) {
            let Some(&byte) = input.first() else { return Ok(None) };
            // The first word is a method or the version, so junk is found out before it swallows a packet.
            let is_in_first_word = self.partial.len() < 16 && !self.partial.contains(&b' ');
            if is_in_first_word && !matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_' | b'/' | b'.' | b' ') {
                return Ok(self.lose());
            }
            if self.partial.len() >= MAX_HEAD_BYTES {
                return Err(RtspError::TooLarge);
            }
            let is_junk = self.is_lost && (!byte.is_ascii() || byte.is_ascii_control() && !byte.is_ascii_whitespace());
            if is_junk {
                return Ok(self.lose());
            }
            self.partial.push(byte);
            *input = &input[1..];
        }
        let head = String::from_utf8_lossy(&mem::take(&mut self.partial)).into_owned();
        let message = Message { head, body: Vec::new() };
        if message.status().is_none() && !message.request_line()[2].starts_with("RTSP/") {
            return Ok(self.lose());
        }
        let length = message.number::<u64>("content-length").unwrap_or(0);
        if length > MAX_BODY_BYTES as u64 {
            return Err(RtspError::TooLarge);
        }
        self.is_lost = false;
        self.awaited = Some((message, length as usize));
        Ok(self.read_body(input))
    }

    fn read_body(&mut self, input: &mut &[u8]) -> Option<Unit<'static>> {
        let is_whole = self.fill(input, self.awaited.as_ref()?.1);
        let (message, _) = self.awaited.take_if(|_| is_whole)?;
        Some(Unit::Message(Message { body: mem::take(&mut self.partial), ..message }))
    }
}

pub(super) type Headers<'a> = [(&'a str, &'a dyn Display)];

/// Headers with an empty value are left out.
pub(super) fn put_message(out: &mut Vec<u8>, first_line: &str, headers: &Headers<'_>, body: &str) {
    let length = if body.is_empty() { String::new() } else { body.len().to_string() };
    let fields = headers.iter().map(|(name, value)| (*name, value.to_string())).chain([("Content-Length", length)]);
    let fields = fields.filter(|(_, value)| !value.is_empty()).map(|(name, value)| format!("{name}: {value}"));
    // What the other end has said comes back in these lines, and must not become a line of its own.
    for line in [first_line.into()].into_iter().chain(fields) {
        let _ = write!(out, "{}\r\n", line.replace(char::is_control, " "));
    }
    let _ = write!(out, "\r\n{body}");
}

/// Adds a packet to the bytes of a connection, and returns its place there.
pub fn interleave<'a>(out: &'a mut Vec<u8>, channel: u8, packet: &[u8]) -> &'a mut [u8] {
    let [high, low] = (packet.len() as u16).to_be_bytes();
    out.extend([PACKET, channel, high, low]);
    let start = out.len();
    out.extend_from_slice(packet);
    &mut out[start..]
}
