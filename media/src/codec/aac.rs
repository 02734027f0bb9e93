//! AAC's AudioSpecificConfig, and the ADTS header that stands for it in a transport stream.

use std::ops::Range;

use super::bits::{BitWriter, Bits};
use crate::{MediaError, Track};

/// Low complexity, 48 kHz, stereo.
pub const USUAL_CONFIG: [u8; 2] = [0x11, 0x90];
const RATES: [u32; 13] = [96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350];
/// By channel configuration. For 0, a program config says it.
const CHANNELS: [u8; 16] = [2, 1, 2, 3, 4, 5, 6, 8, 2, 2, 2, 7, 8, 24, 8, 2];
const PROGRAM_ELEMENT: u32 = 5;
const MAX_ADTS_BYTES: usize = 0x1fff;

/// With spectral band replication all of it is about the core, which is what frames are counted in.
pub(super) struct Config {
    object: u32,
    sample_rate: u32,
    layout: u32,
    channels: u8,
    frame_samples: u32,
    /// The bits of the program config element, up to its comment.
    program: Option<Range<usize>>,
}

impl Config {
    pub fn read(bits: &mut Bits<'_>) -> Result<Self, MediaError> {
        let start = bits.position();
        let object = read_object(bits)?;
        let sample_rate = read_rate(bits)?;
        let layout = bits.read(4)?;
        let channels = CHANNELS[layout as usize];
        let mut config = Self { object, sample_rate, layout, channels, frame_samples: 1024, program: None };
        // Decoders forgive a config that ends early.
        let _ = config.read_rest(bits, start);
        Ok(config)
    }

    fn read_rest(&mut self, bits: &mut Bits<'_>, start: usize) -> Result<(), MediaError> {
        if matches!(self.object, 5 | 29) {
            self.object = 2;
            read_rate(bits)?;
            self.object = read_object(bits)?;
        }
        if !matches!(self.object, 1..=4 | 17 | 23 | 39) {
            return Ok(());
        }
        let is_low_delay = self.object >= 23;
        self.frame_samples = if bits.flag()? { 960 } else { 1024 } >> u32::from(is_low_delay);
        if self.object == 39 {
            return Ok(());
        }
        if bits.flag()? {
            bits.read(14)?;
        }
        bits.flag()?;
        if self.layout == 0 {
            let (program, channels) = read_program(bits, start)?;
            self.program = Some(program);
            self.channels = channels;
        }
        Ok(())
    }

    fn of(init: &[u8]) -> Option<Self> {
        Self::read(&mut Bits::new(init)).ok()
    }

    /// The index of its rate, if an ADTS header can say all of it.
    fn adts_rate(&self) -> Option<usize> {
        let fits = (1..=4).contains(&self.object) && self.layout < 8 && self.frame_samples == 1024;
        RATES.iter().position(|rate| *rate == self.sample_rate).filter(|_| fits)
    }
}

fn read_object(bits: &mut Bits<'_>) -> Result<u32, MediaError> {
    let object = bits.read(5)?;
    Ok(if object == 31 { 32 + bits.read(6)? } else { object })
}

fn read_rate(bits: &mut Bits<'_>) -> Result<u32, MediaError> {
    let rate = match bits.read(4)? {
        15 => Some(bits.read(24)?).filter(|rate| *rate >= 1000),
        index => RATES.get(index as usize).copied(),
    };
    rate.ok_or(MediaError::NotA("an AAC config"))
}

/// Returns its bits up to the comment, and its number of channels. Bytes count from the bit `origin`.
fn read_program(bits: &mut Bits<'_>, origin: usize) -> Result<(Range<usize>, u8), MediaError> {
    let start = bits.position();
    bits.read(10)?;
    let elements = bits.read(4)? + bits.read(4)? + bits.read(4)?;
    let effects = bits.read(2)?;
    let other_bits = 4 * bits.read(3)? + 5 * bits.read(4)?;
    for mixdown_bits in [4, 4, 3] {
        if bits.flag()? {
            bits.read(mixdown_bits)?;
        }
    }
    let mut channels = effects;
    for _ in 0..elements {
        channels += 1 + (bits.read(5)? >> 4);
    }
    bits.read(4 * effects + other_bits)?;
    let end = bits.position();
    bits.read(((end - origin).wrapping_neg() % 8) as u32)?;
    let comment_bytes = bits.read(8)?;
    bits.read(8 * comment_bytes)?;
    Ok((start..end, channels as u8))
}

/// A program config element after the `count` bits of `lead`, with an empty comment.
fn copy_program(lead: u32, count: u32, from: &[u8], program: Range<usize>) -> Vec<u8> {
    let mut writer = BitWriter::default();
    writer.put(lead, count);
    writer.copy(from, program);
    [&writer.bytes[..], &[0]].concat()
}

pub(crate) fn describe(track: &mut Track) -> Result<(), MediaError> {
    let config = Config::read(&mut Bits::new(&track.init))?;
    track.channels = config.channels;
    track.sample_rate = config.sample_rate;
    Ok(())
}

/// LC without band replication, in one or two channels and frames of the usual length.
pub(super) fn is_plain_lc(init: &[u8]) -> bool {
    read_object(&mut Bits::new(init)) == Ok(2)
        && Config::of(init).is_some_and(|config| config.adts_rate().is_some() && matches!(config.layout, 1 | 2))
}

pub(crate) fn frame_samples(init: &[u8]) -> Option<u32> {
    Config::of(init).map(|config| config.frame_samples)
}

pub(crate) fn codec_string(init: &[u8]) -> String {
    format!("mp4a.40.{}", read_object(&mut Bits::new(init)).unwrap_or(2))
}

/// The config of low-complexity AAC, for containers that state only these.
pub(crate) fn config_for(sample_rate: u32, channels: u8) -> Option<[u8; 2]> {
    let rate = RATES.iter().position(|rate| *rate == sample_rate)? as u16;
    let layout = CHANNELS[1..8].iter().position(|count| *count == channels)? as u16 + 1;
    Some((2 << 11 | rate << 7 | layout << 3).to_be_bytes())
}

pub fn fits_adts(init: &[u8]) -> bool {
    Config::of(init).and_then(|config| config.adts_rate()).is_some()
}

/// What goes before a frame. A layout without a number is repeated in each, so that a decoder can start at any.
pub(crate) fn adts_header(init: &[u8], frame_length: usize) -> Vec<u8> {
    let Some(config) = Config::of(init) else { return Vec::new() };
    let rate = config.adts_rate().unwrap_or_default() as u8;
    let profile = (config.object.wrapping_sub(1) & 3) as u8;
    let layout = (config.layout & 7) as u8;
    let program = config.program.map(|bits| copy_program(PROGRAM_ELEMENT, 3, init, bits)).unwrap_or_default();
    let length = (7 + program.len() + frame_length).min(MAX_ADTS_BYTES);
    let fields = [profile << 6 | rate << 2 | layout >> 2, layout << 6 | (length >> 11) as u8];
    [&[0xff, 0xf1, fields[0], fields[1], (length >> 3) as u8, (length << 5) as u8 | 0x1f, 0xfc], &program[..]].concat()
}

/// The length of the ADTS frame that `bytes` begin with.
pub(crate) fn adts_length(bytes: &[u8]) -> Option<usize> {
    let [0xff, flags, a, b, c, d, _] = *bytes.first_chunk()? else { return None };
    let length = usize::from(b & 3) << 11 | usize::from(c) << 3 | usize::from(d >> 5);
    (flags & 0xf6 == 0xf0 && usize::from(a >> 2 & 0xf) < RATES.len() && length > 7).then_some(length)
}

/// The config and the bare frame. The config is unset if it is that of an earlier frame's program config element.
pub(super) fn read_adts(frame: &[u8]) -> Option<(Option<Vec<u8>>, &[u8])> {
    let [_, flags, a, b, _, _, blocks] = *frame.first_chunk()?;
    let layout = u16::from((a & 1) << 2 | b >> 6);
    let config = u16::from((a >> 6) + 1) << 11 | u16::from(a >> 2 & 0xf) << 7 | layout << 3;
    // Only a decoder can tell where one of several blocks ends.
    let data = frame.get(if flags & 1 == 1 { 7 } else { 9 }..).filter(|_| blocks & 3 == 0)?;
    if layout != 0 {
        return Some((Some(config.to_be_bytes().into()), data));
    }
    let bits = &mut Bits::new(data);
    if bits.read(3) != Ok(PROGRAM_ELEMENT) {
        return Some((None, data));
    }
    let (program, _) = read_program(bits, 0).ok()?;
    Some((Some(copy_program(config.into(), 16, data, program)), data.get(bits.position() / 8..)?))
}
