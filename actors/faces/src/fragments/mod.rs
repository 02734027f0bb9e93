//! The fragment face: HLS fragments over websocket. Other nodes relay through it too.

mod face;
mod last_message;
mod publisher;
mod requests;
mod session;
mod viewer;

pub use face::{FragmentSettings, Fragments};
