//! Plain RTP and RTCP (RFC 3550), as RTSP carries them: from a camera's packets to frames, and from frames to packets.

mod clocks;
mod format;
mod pictures;
mod playout;
mod receiver;
mod sender;
mod sequence;
mod sound;
mod wire;

pub use format::{AuHeaders, Encoding, Format};
pub use receiver::Receiver;
pub use sender::{Sender, clock_rate, packetize, payload_type, why_unsupported};
pub use wire::receiver_report;
