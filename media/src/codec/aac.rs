//! AAC's AudioSpecificConfig, and the ADTS header that stands for it in a transport stream.

use super::bits::Bits;
use crate::{MediaError, Track};

pub(crate) const FRAME_SAMPLES: u32 = 1024;
/// Low complexity, 48 kHz, stereo.
pub const USUAL_CONFIG: [u8; 2] = [0x11, 0x90];
const RATES: [u32; 13] = [96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350];

/// With spectral band replication the rate is that of the core, which is what frames are counted in.
pub(crate) fn describe(track: &mut Track) -> Result<(), MediaError> {
    let bits = &mut Bits::new(&track.init);
    if bits.read(5)? == 31 {
        bits.read(6)?;
    }
    let rate = match bits.read(4)? {
        15 => Some(bits.read(24)?).filter(|rate| *rate >= 1000),
        index => RATES.get(index as usize).copied(),
    };
    track.channels = [2, 1, 2, 3, 4, 5, 6, 8][bits.read(4)? as usize % 8];
    track.sample_rate = rate.ok_or(MediaError::NotA("an AAC config"))?;
    Ok(())
}

pub(crate) fn codec_string(config: &[u8]) -> String {
    format!("mp4a.40.{}", config.first().map_or(2, |first| first >> 3))
}

pub(crate) fn adts_header(config: &[u8], frame_length: usize) -> [u8; 7] {
    let config = u16::from_be_bytes(config.first_chunk().copied().unwrap_or(USUAL_CONFIG));
    let object = (config >> 11) as u8;
    let rate = (config >> 7 & 0xf) as u8;
    let channels = (config >> 3 & 7) as u8;
    // The high-efficiency profiles are signalled as their core.
    let profile = if (1..=4).contains(&object) { object - 1 } else { 1 };
    let length = (frame_length + 7).min(0x1fff);
    let fields = [profile << 6 | rate << 2 | channels >> 2, channels << 6 | (length >> 11) as u8];
    [0xff, 0xf1, fields[0], fields[1], (length >> 3) as u8, (length << 5) as u8 | 0x1f, 0xfc]
}

pub(crate) struct Adts {
    pub config: [u8; 2],
    pub header_length: usize,
    /// With the header.
    pub length: usize,
    pub sample_rate: u32,
}

pub(crate) fn read_adts(header: [u8; 7]) -> Option<Adts> {
    let [0xff, flags, a, b, c, d, _] = header else { return None };
    let object = (a >> 6) + 1;
    let rate = a >> 2 & 0xf;
    let channels = (a & 1) << 2 | b >> 6;
    let length = usize::from(b & 3) << 11 | usize::from(c) << 3 | usize::from(d >> 5);
    let header_length = if flags & 1 == 1 { 7 } else { 9 };
    let config = [object << 3 | rate >> 1, rate << 7 | channels << 3];
    let sample_rate = *RATES.get(usize::from(rate))?;
    (flags & 0xf6 == 0xf0 && length > header_length).then_some(Adts { config, header_length, length, sample_rate })
}
