use std::ops::Range;

use crate::MediaError;

/// Reads bits, the highest first.
pub(super) struct Bits<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Bits<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0 }
    }

    pub fn flag(&mut self) -> Result<bool, MediaError> {
        let byte = self.bytes.get(self.at / 8).ok_or(MediaError::Truncated)?;
        self.at += 1;
        Ok(byte << ((self.at - 1) % 8) & 0x80 != 0)
    }

    /// Of more than 32 bits, the last 32 are returned.
    pub fn read(&mut self, count: u32) -> Result<u32, MediaError> {
        (0..count).try_fold(0, |value: u32, _| Ok(value << 1 | u32::from(self.flag()?)))
    }

    /// Whole bytes, which may begin at any bit.
    pub fn bytes(&mut self, count: usize) -> Result<Vec<u8>, MediaError> {
        let shift = self.at % 8;
        let from = self.bytes.get(self.at / 8..(self.at + 8 * count).div_ceil(8)).ok_or(MediaError::Truncated)?;
        self.at += 8 * count;
        Ok(match shift {
            0 => from.into(),
            _ => from.windows(2).map(|pair| pair[0] << shift | pair[1] >> (8 - shift)).collect(),
        })
    }

    /// How many bits have been read.
    pub fn position(&self) -> usize {
        self.at
    }

    /// An Exp-Golomb number.
    pub fn golomb(&mut self) -> Result<u32, MediaError> {
        for zeros in 0..32 {
            if self.flag()? {
                return Ok((1 << zeros) - 1 + self.read(zeros)?);
            }
        }
        Err(MediaError::Broken("a number is too long"))
    }
}

/// Writes bits, the highest first. The last byte is filled up with zeros.
#[derive(Default)]
pub(super) struct BitWriter {
    pub bytes: Vec<u8>,
    at: usize,
}

impl BitWriter {
    pub fn put(&mut self, value: u32, count: u32) {
        for place in (0..count).rev() {
            self.bytes.resize(self.at / 8 + 1, 0);
            self.bytes[self.at / 8] |= (value >> place & 1) as u8 * (0x80 >> (self.at % 8));
            self.at += 1;
        }
    }

    pub fn copy(&mut self, from: &[u8], bits: Range<usize>) {
        bits.for_each(|at| self.put(from.get(at / 8).map_or(0, |byte| u32::from(byte >> (7 - at % 8))), 1));
    }
}
