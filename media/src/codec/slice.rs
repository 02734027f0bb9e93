//! The start of a slice header in H.264 and H.265.

use super::{
    bits::Bits,
    nal::{Role, role, unescape},
    sei,
};
use crate::{Codec, MediaError};

/// All fields that are read here lie within this many bytes.
pub(super) const HEADER_BYTES: usize = 24;

/// What the parameter sets say of the fields in a slice header.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct SliceSyntax {
    pub has_colour_planes: bool,
    pub frame_number_bits: u32,
    pub has_fields: bool,
    /// Unset if pictures are shown in the order in which they come, or do not state theirs.
    pub order_bits: Option<u32>,
    pub extra_bits: u32,
    pub has_output_flag: bool,
}

/// The low bits of a picture order count.
#[derive(Debug, Clone, Copy)]
pub(super) struct Order {
    pub count: u32,
    pub bits: u32,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Slice {
    pub picture_set: Option<u32>,
    /// Only for H.264, in which streams without IDR pictures are common.
    pub is_intra: bool,
    /// It resets the order count.
    pub is_idr: bool,
    /// The frame's number and whether this is its bottom field, if it is one field only.
    pub field: Option<(u32, bool)>,
    pub order: Option<Order>,
}

/// Whether a unit is the first slice of a picture. Its first three bytes are enough.
pub(crate) fn is_first(codec: Codec, unit: &[u8]) -> bool {
    // Partitions B and C begin with another number than the first macroblock's.
    let is_partition = codec == Codec::H264 && unit.first().is_some_and(|header| matches!(header & 0x1f, 3 | 4));
    matches!(role(codec, unit), Role::Keyframe | Role::Picture)
        && !is_partition
        && unit.get(if codec == Codec::H264 { 1 } else { 2 }).is_some_and(|bits| bits & 0x80 != 0)
}

/// Whether a slice of H.264 needs no other picture.
pub(crate) fn is_intra(codec: Codec, unit: &[u8]) -> bool {
    Slice::read(codec, unit, |_| None).is_intra
}

impl Slice {
    /// Reads as far as it can. `syntax_of` looks up a picture parameter set.
    pub fn read(codec: Codec, unit: &[u8], syntax_of: impl Fn(u32) -> Option<SliceSyntax>) -> Self {
        let header = unescape(&unit[..unit.len().min(HEADER_BYTES)]);
        let bits = &mut Bits::new(&header);
        let mut slice = Self::default();
        let _ = if codec == Codec::H264 { slice.read_h264(bits, syntax_of) } else { slice.read_h265(bits, syntax_of) };
        slice
    }

    /// Whether a decoder can start at the picture whose first slice is `unit`. A container's flag is believed only
    /// for an intra picture, since muxers flag every frame, or none.
    pub fn is_random_access<'a>(
        &self,
        codec: Codec,
        unit: &[u8],
        mut before: impl Iterator<Item = &'a [u8]>,
        is_flagged: bool,
    ) -> bool {
        role(codec, unit) == Role::Keyframe
            || self.is_intra && is_flagged
            || before.any(|unit| {
                self.is_intra && role(codec, unit) == Role::SequenceSet || sei::is_recovery_point(codec, unit)
            })
    }

    fn read_h264(
        &mut self,
        bits: &mut Bits<'_>,
        syntax_of: impl Fn(u32) -> Option<SliceSyntax>,
    ) -> Result<(), MediaError> {
        self.is_idr = bits.read(8)? & 0x1f == 5;
        bits.golomb()?;
        self.is_intra = matches!(bits.golomb()? % 5, 2 | 4);
        let Some(syntax) = syntax_of(*self.picture_set.insert(bits.golomb()?)) else { return Ok(()) };
        bits.read(2 * u32::from(syntax.has_colour_planes))?;
        let frame_number = bits.read(syntax.frame_number_bits)?;
        if syntax.has_fields && bits.flag()? {
            self.field = Some((frame_number, bits.flag()?));
        }
        if self.is_idr {
            bits.golomb()?;
        }
        if let Some(width) = syntax.order_bits {
            self.order = Some(Order { count: bits.read(width)?, bits: width });
        }
        Ok(())
    }

    fn read_h265(
        &mut self,
        bits: &mut Bits<'_>,
        syntax_of: impl Fn(u32) -> Option<SliceSyntax>,
    ) -> Result<(), MediaError> {
        let kind = bits.read(16)? >> 9 & 0x3f;
        self.is_idr = matches!(kind, 19 | 20);
        let is_first = bits.flag()?;
        bits.read((16..=23).contains(&kind).into())?;
        let Some(syntax) = syntax_of(*self.picture_set.insert(bits.golomb()?)).filter(|_| is_first) else {
            return Ok(());
        };
        bits.read(syntax.extra_bits)?;
        bits.golomb()?;
        bits.read(u32::from(syntax.has_output_flag) + 2 * u32::from(syntax.has_colour_planes))?;
        if let Some(width) = syntax.order_bits {
            self.order = Some(Order { count: if self.is_idr { 0 } else { bits.read(width)? }, bits: width });
        }
        Ok(())
    }
}
