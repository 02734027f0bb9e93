//! Matroska, and its subset WebM (RFC 9559). It is written in clusters of one frame.

mod block;
mod demuxer;
pub(crate) mod ebml;
mod track_entry;
mod write;

pub use demuxer::MatroskaDemuxer;
pub use write::{frame_header, init, precise_frame_header, precise_init, why_not_in_webm, why_unsupported};

use crate::{Codec, timed::Markup};

const CODEC_IDS: [(Codec, &str); 12] = [
    (Codec::H264, "V_MPEG4/ISO/AVC"),
    (Codec::H265, "V_MPEGH/ISO/HEVC"),
    (Codec::Vp8, "V_VP8"),
    (Codec::Vp9, "V_VP9"),
    (Codec::Av1, "V_AV1"),
    (Codec::Aac, "A_AAC"),
    (Codec::Opus, "A_OPUS"),
    (Codec::Mp3, "A_MPEG/L3"),
    (Codec::Mp2, "A_MPEG/L2"),
    (Codec::Ac3, "A_AC3"),
    (Codec::Eac3, "A_EAC3"),
    (Codec::Pcm, "A_PCM/INT/LIT"),
];
const SUBTITLE_IDS: [(Markup, &str); 6] = [
    (Markup::SubRip, "S_TEXT/UTF8"),
    (Markup::WebVtt, "S_TEXT/WEBVTT"),
    (Markup::WebmWebVtt, "D_WEBVTT/SUBTITLES"),
    (Markup::WebmWebVtt, "D_WEBVTT/CAPTIONS"),
    (Markup::SubStation, "S_TEXT/ASS"),
    (Markup::SubStation, "S_TEXT/SSA"),
];
/// Its init data is a WAVEFORMATEX, which begins with one of these tags.
const WAVE_CODEC_ID: &str = "A_MS/ACM";
const WAVE_TAGS: [(Codec, u16); 5] =
    [(Codec::Alaw, 6), (Codec::Ulaw, 7), (Codec::Mp2, 0x50), (Codec::Mp3, 0x55), (Codec::Ac3, 0x2000)];
