use super::{Codec, payload::vp8_data};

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
            // The video parameter set, which the packetizer sends alone.
            (Self::H265 { .. }, [header, ..]) => header >> 1 & 0x3f == 32,
            (Self::H264 { .. }, _) => h264_has_parameters(payload),
        }
    }
}

/// A decoder needs the sequence parameter set, which WebRTC senders put before each IDR picture (RFC 6184).
fn h264_has_parameters(payload: &[u8]) -> bool {
    const SPS: u8 = 7;
    const AGGREGATE: u8 = 24;
    let [header, units @ ..] = payload else { return false };
    let mut units = if header & 0x1f == AGGREGATE { units } else { return header & 0x1f == SPS };
    while let [high, low, rest @ ..] = units {
        if rest.first().is_some_and(|header| header & 0x1f == SPS) {
            return true;
        }
        units = rest.get(usize::from(u16::from_be_bytes([*high, *low]))..).unwrap_or_default();
    }
    false
}
