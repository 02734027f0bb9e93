//! The `splice_info_section` of SCTE-35.

use bytes::{Buf, BufMut};

use crate::{Micros, SECOND, rescale, take};

const TABLE_ID: u8 = 0xfc;
const SPLICE_INSERT: u8 = 5;
const TIME_SIGNAL: u8 = 6;
const SEGMENTATION_DESCRIPTOR: u8 = 2;
/// The types of segmentation that begin a break, an advertisement or an opportunity for one. The next number ends it.
const BREAK_STARTS: [u8; 7] = [0x22, 0x30, 0x32, 0x34, 0x36, 0x44, 0x46];
const HEADER_BYTES: usize = 14;
const TICKS: u64 = (1 << 33) - 1;
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Out,
    In,
    /// It takes back an earlier one of its id.
    Cancel,
    /// It marks a moment, such as the start of a program.
    Signal,
    /// A heartbeat, or what cannot be read without a key.
    Nothing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Splice {
    pub action: Action,
    pub id: u32,
    /// The type of segmentation that begins its break. It is 0 for a `splice_insert`.
    pub level: u8,
    /// On the clock of MPEG-TS. Unset for "at once".
    pub ticks: Option<u64>,
    pub duration: Option<Micros>,
    /// The break ends after its duration, with no further cue.
    pub returns_by_itself: bool,
}

fn micros(ticks: u64) -> Micros {
    rescale(ticks as i64, 90_000, SECOND)
}

fn adjustment(section: &[u8]) -> u64 {
    (&section[4..]).get_uint(5) & TICKS
}

/// `None` if it is broken, or something else.
pub fn read(section: &[u8]) -> Option<Splice> {
    let (header, mut rest) = section.split_first_chunk::<HEADER_BYTES>()?;
    let length = 3 + usize::from(u16::from_be_bytes([header[1] & 0x0f, header[2]]));
    if header[0] != TABLE_ID || length != section.len() || CRC.checksum(section) != 0 {
        return None;
    }
    let mut splice =
        Splice { action: Action::Nothing, id: 0, level: 0, ticks: None, duration: None, returns_by_itself: false };
    let is_encrypted = header[4] & 0x80 != 0;
    match header[13] {
        SPLICE_INSERT if !is_encrypted => splice.read_insert(&mut rest)?,
        TIME_SIGNAL if !is_encrypted => splice.read_signal(&mut rest)?,
        _ => {}
    }
    Some(Splice { ticks: splice.ticks.map(|ticks| (ticks + adjustment(section)) & TICKS), ..splice })
}

fn read_time(rest: &mut &[u8]) -> Option<Option<u64>> {
    let is_given = rest.first()? & 0x80 != 0;
    let ticks = rest.try_get_uint(if is_given { 5 } else { 1 }).ok()?;
    Some(is_given.then_some(ticks & TICKS))
}

impl Splice {
    fn read_insert(&mut self, rest: &mut &[u8]) -> Option<()> {
        self.id = rest.try_get_u32().ok()?;
        self.action = Action::Cancel;
        if rest.try_get_u8().ok()? & 0x80 != 0 {
            return Some(());
        }
        let flags = rest.try_get_u8().ok()?;
        let [is_out, is_whole_program, has_duration, is_immediate] =
            [0x80, 0x40, 0x20, 0x10].map(|bit| flags & bit != 0);
        self.action = if is_out { Action::Out } else { Action::In };
        for _ in 0..if is_whole_program { 1 } else { rest.try_get_u8().ok()? } {
            take(rest, (!is_whole_program).into()).ok()?;
            self.ticks = self.ticks.or(if is_immediate { None } else { read_time(rest)? });
        }
        if has_duration {
            let field = rest.try_get_uint(5).ok()?;
            self.duration = Some(micros(field & TICKS)).filter(|duration| *duration > 0);
            self.returns_by_itself = field >> 39 != 0;
        }
        Some(())
    }

    /// Of several descriptors, one that begins a break counts first, and then one that ends one.
    fn read_signal(&mut self, rest: &mut &[u8]) -> Option<()> {
        *self = Self { action: Action::Signal, ticks: read_time(rest)?, ..*self };
        let length = rest.try_get_u16().ok()?;
        let mut descriptors = take(rest, length.into()).ok()?;
        let mut found = Vec::new();
        while let Ok(&[tag, length]) = take(&mut descriptors, 2) {
            let content = take(&mut descriptors, length.into()).ok()?.strip_prefix(b"CUEI");
            found.extend(content.filter(|_| tag == SEGMENTATION_DESCRIPTOR).and_then(|own| self.segmentation(own)));
        }
        *self = found.into_iter().min_by_key(|splice| splice.action as u8).unwrap_or(*self);
        Some(())
    }

    fn segmentation(self, mut rest: &[u8]) -> Option<Self> {
        let id = rest.try_get_u32().ok()?;
        if rest.try_get_u8().ok()? & 0x80 != 0 {
            return Some(Self { id, action: Action::Cancel, ..self });
        }
        let flags = rest.try_get_u8().ok()?;
        let components = if flags & 0x80 == 0 { rest.try_get_u8().ok()? } else { 0 };
        take(&mut rest, 6 * usize::from(components)).ok()?;
        let ticks = if flags & 0x40 != 0 { rest.try_get_uint(5).ok()? } else { 0 };
        let upid_length = take(&mut rest, 2).ok()?[1];
        let kind = *rest.get(usize::from(upid_length))?;
        let action = match (BREAK_STARTS.contains(&(kind & !1)), kind & 1) {
            (true, 0) => Action::Out,
            (true, _) => Action::In,
            (false, _) => Action::Signal,
        };
        let duration = Some(micros(ticks & TICKS)).filter(|duration| *duration > 0);
        Some(Self { action, id, level: kind & !1, duration, returns_by_itself: true, ..self })
    }
}

/// A `splice_insert` for the whole program, at this time of the stream's clock.
pub fn write(id: u32, is_out: bool, time: Micros, duration: Option<Micros>) -> Vec<u8> {
    let ticks = |time| rescale(time, SECOND, 90_000) as u64 & TICKS;
    let mut command = id.to_be_bytes().to_vec();
    command.extend([0x7f, u8::from(is_out) << 7 | 0x4f | u8::from(duration.is_some()) << 5]);
    [Some(time), duration].into_iter().flatten().for_each(|time| command.put_uint(0xfe << 32 | ticks(time), 5));
    command.extend([0; 4]);
    let length = (HEADER_BYTES - 3 + command.len() + 2 + 4) as u8;
    let header = [TABLE_ID, 0x30, length, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xf0, command.len() as u8, SPLICE_INSERT];
    sealed([&header[..], &command, &[0, 0]].concat())
}

/// The section for MPEG-TS in which its splice point has these ticks. It is unchanged if it had them.
pub(crate) fn on_clock(section: &[u8], ticks: u64) -> Vec<u8> {
    let Some(before) = read(section).and_then(|splice| splice.ticks) else { return section.into() };
    let moved = adjustment(section).wrapping_add(ticks).wrapping_sub(before) & TICKS;
    let mut content = section[..section.len() - 4].to_vec();
    let field = u64::from(content[4] & 0xfe) << 32 | moved;
    (&mut content[4..9]).put_uint(field, 5);
    sealed(content)
}

fn sealed(mut content: Vec<u8>) -> Vec<u8> {
    content.extend(CRC.checksum(&content).to_be_bytes());
    content
}
