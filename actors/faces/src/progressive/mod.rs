//! Plain HTTP playback: a live stream as one endless body.

mod container;
mod face;
mod viewer;

pub use face::Progressive;
