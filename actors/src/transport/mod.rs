//! The transport face: frames over websocket, as MP4, WebM, Matroska or bare.

mod describing;
mod file;
mod playing;
mod publishing;
mod supply;

pub use describing::{Links, describe, serve_description};
pub use playing::serve_viewer;
pub use publishing::serve_publisher;
pub use supply::{Missing, Supply};
use weir_protocol::{
    websocket::{End, Limits},
    ws_frames::MAX_TEXT_BYTES,
};

use crate::socket::{PING, Transport, WebSocket};

const FACE: &str = "transport";

fn socket(transport: Transport, unread: &[u8], binary: usize) -> WebSocket {
    WebSocket::new(transport, End::Server, unread, Limits { text: MAX_TEXT_BYTES, binary }, PING)
}
