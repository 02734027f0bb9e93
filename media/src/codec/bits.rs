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
