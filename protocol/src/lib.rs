//! Messages, tokens and state machines. Input and a time go in, effects come out: nothing here
//! opens a socket or reads a clock.

pub mod auth;
pub mod control;
pub mod custody;
pub mod fragments;
pub mod hls;
pub mod http;
mod ids;
mod liveness;
mod payload;
mod record;
pub mod rtmp;
pub mod transport;
pub mod webrtc;
pub mod websocket;

pub use ids::{Epoch, IdError, Instance, Position, StreamId};
pub use liveness::{Due, Liveness, Rhythm};
pub use payload::{Head, Payload, Shape, Wrapping};
pub use record::{Lookup, Record, SourceState, Verdict};
