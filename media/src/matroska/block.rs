use bytes::Buf;

use super::ebml::read_number;
use crate::{MediaError, take};

pub(super) struct Block<'a> {
    pub track: u64,
    /// From the cluster's timestamp.
    pub ticks: i16,
    pub is_key: bool,
    pub frames: Vec<&'a [u8]>,
}

impl<'a> Block<'a> {
    pub fn parse(mut rest: &'a [u8]) -> Result<Self, MediaError> {
        let track = read_number(&mut rest)?.0;
        let ticks = rest.try_get_i16()?;
        let flags = rest.try_get_u8()?;
        let lacing = flags >> 1 & 3;
        let others = if lacing == 0 { 0 } else { usize::from(rest.try_get_u8()?) };
        let mut sizes: Vec<usize> = Vec::new();
        for _ in 0..others {
            sizes.push(match (lacing, sizes.last()) {
                (1, _) => {
                    let full = rest.iter().take_while(|byte| **byte == 0xff).count();
                    take(&mut rest, full + 1)?.iter().map(|byte| usize::from(*byte)).sum()
                }
                (2, _) => rest.len() / (others + 1),
                (_, None) => read_number(&mut rest)?.0 as usize,
                (_, Some(last)) => {
                    let (value, length) = read_number(&mut rest)?;
                    last.saturating_add_signed((value as i64 - ((1 << (7 * length - 1)) - 1)) as isize)
                }
            });
        }
        let mut frames: Vec<_> = sizes.into_iter().map(|size| take(&mut rest, size)).collect::<Result<_, _>>()?;
        frames.push(rest);
        Ok(Self { track, ticks, is_key: flags & 0x80 != 0, frames })
    }
}
