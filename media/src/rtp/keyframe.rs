use super::{
    Codec,
    payload::{H264_AGGREGATE, H265_AGGREGATE, vp8_data},
};
use crate::codec::nal::{self, Role, role};

impl Codec {
    /// Whether a decoder can start at this RTP payload.
    pub fn starts_keyframe(self, payload: &[u8]) -> bool {
        match (self, payload) {
            (_, []) => false,
            (Self::Opus, _) => true,
            // The start of the first partition.
            (Self::Vp8, [descriptor, ..]) => {
                descriptor & 0x17 == 0x10 && matches!(vp8_data(payload), Some([tag, ..]) if tag & 1 == 0)
            }
            // Not predicted, and the first packet of its frame.
            (Self::Vp9 { .. }, [descriptor, ..]) => descriptor & 0x48 == 0x08,
            // The first packet of a coded video sequence.
            (Self::Av1 { .. }, [aggregation, ..]) => aggregation & 0x08 != 0,
            // WebRTC senders put the parameter sets before each keyframe (RFC 6184 and RFC 7798).
            (Self::H264 { .. }, [header, rest @ ..]) => match header & 0x1f {
                H264_AGGREGATE => nal::sized_units(rest, 2).any(|unit| role(self.into(), unit) == Role::SequenceSet),
                _ => role(self.into(), payload) == Role::SequenceSet,
            },
            (Self::H265 { .. }, [header, _, rest @ ..]) if header >> 1 & 0x3f == H265_AGGREGATE => {
                nal::sized_units(rest, 2).any(|unit| role(self.into(), unit) == Role::VideoSet)
            }
            (Self::H265 { .. }, _) => role(self.into(), payload) == Role::VideoSet,
        }
    }
}
