//! The RTMP face: streamers publish channels, and anyone with a token plays any stream.

mod connection;
mod face;
mod path;
mod session;
mod settings;

pub use face::Rtmp;
pub use settings::RtmpSettings;
