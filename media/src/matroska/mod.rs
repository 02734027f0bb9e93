//! Matroska, and its subset WebM (RFC 9559). It is written in clusters of one frame.

mod block;
mod demuxer;
pub(crate) mod ebml;
mod write;

pub use demuxer::MatroskaDemuxer;
pub use write::{frame_header, init, why_not_in_webm, why_unsupported};

use crate::Codec;

const CODEC_IDS: [(Codec, &str); 7] = [
    (Codec::H264, "V_MPEG4/ISO/AVC"),
    (Codec::H265, "V_MPEGH/ISO/HEVC"),
    (Codec::Vp8, "V_VP8"),
    (Codec::Vp9, "V_VP9"),
    (Codec::Av1, "V_AV1"),
    (Codec::Aac, "A_AAC"),
    (Codec::Opus, "A_OPUS"),
];
