//! Frames over websocket, as MP4, WebM, Matroska or bare. The admin API calls this face `transport`.

mod description;
mod face;
mod publisher;
mod socket;
mod viewer;

pub use face::WsFrames;
