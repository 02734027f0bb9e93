//! The fragment face: HLS fragments over websocket.

mod client;
mod farewell;
mod session;
mod viewing;

pub use client::{ClientError, FragmentClient};
pub use session::serve;
use weir_protocol::{fragments::MAX_TEXT_BYTES, websocket::Limits};

const HEARTBEAT: &str = "H";

fn limits(binary: usize) -> Limits {
    Limits { text: MAX_TEXT_BYTES, binary }
}
