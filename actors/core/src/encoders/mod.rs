//! The encoders that are linked to this node, built in or not. Only this node gives them work, so none gets too much.

mod link;
mod news;
mod place;
mod pool;

pub use link::EncoderLink;
pub use news::{Exit, News};
pub use place::Place;
pub use pool::{EncoderState, Encoders};
