//! The WebRTC face. Signaling on `/ws`, WHIP and WHEP are three ways to set up the same [`call::Call`].

mod call;
mod http;
mod peer;
mod playing;
mod port;
mod publishing;
mod reach;
mod requests;
mod signaling;

pub use call::Failure;
pub use http::{Amended, Amendment, whep, whip};
pub use port::Port;
pub use signaling::serve_signaling;
