//! `/{channel}/{key}/…`: a browser publishes what MediaRecorder writes, and an encoder receives it.

mod face;
mod publisher;
mod receiver;

pub use face::MediaRecorder;
