//! The streaming server: channels that come in over RTMP or from a browser, with the coordinator's consent.

mod broadcast;
mod browser;
mod desk;
mod follower;
mod rtmp;

pub use browser::{Purpose, serve_browser};
pub use desk::Desk;
pub use rtmp::serve_rtmp;
