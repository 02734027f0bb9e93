//! The RTSP face: recorders and video walls play any stream, and encoders publish a stream or a channel.

mod connection;
mod face;
mod player;
mod ports;
mod session;
mod settings;

pub use face::Rtsp;
pub use settings::RtspSettings;
