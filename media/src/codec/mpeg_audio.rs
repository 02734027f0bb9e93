//! The frame header of MP2 and MP3 (ISO/IEC 11172-3 and 13818-3).

use super::parsed::Header;
use crate::Codec;

/// In kbit/s, from index 1 on.
const LAYER_2_RATES: [usize; 14] = [32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384];
const LAYER_3_RATES: [usize; 14] = [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320];
const LOW_RATES: [usize; 14] = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];

pub(crate) fn read_header(bytes: &[u8]) -> Option<Header> {
    let [0xff, kind @ 0xe0..=0xff, rates, mode] = *bytes.first_chunk()? else { return None };
    let halvings = [Some(2), None, Some(1), Some(0)][usize::from(kind >> 3 & 3)]?;
    let (codec, bit_rates, samples) = match (kind >> 1 & 3, halvings) {
        (1, 0) => (Codec::Mp3, LAYER_3_RATES, 1152),
        (1, _) => (Codec::Mp3, LOW_RATES, 576),
        (2, 0) => (Codec::Mp2, LAYER_2_RATES, 1152),
        (2, _) => (Codec::Mp2, LOW_RATES, 1152),
        _ => return None,
    };
    let bit_rate = 1000 * bit_rates.get(usize::from(rates >> 4).checked_sub(1)?)?;
    let sample_rate = [44_100u32, 48_000, 32_000].get(usize::from(rates >> 2 & 3))? >> halvings;
    let length = samples as usize / 8 * bit_rate / sample_rate as usize + usize::from(rates >> 1 & 1);
    let channels = if mode >> 6 == 3 { 1 } else { 2 };
    Some(Header { codec, length, sample_rate, channels, samples, init: Vec::new(), is_substream: false })
}
