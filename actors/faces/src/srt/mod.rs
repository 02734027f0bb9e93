//! The SRT face: callers publish and play MPEG-TS, on one UDP port.

mod face;
mod link;
mod port;
mod session;
mod settings;

pub use face::Srt;
pub use session::FACE;
pub use settings::SrtSettings;
