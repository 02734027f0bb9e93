//! What the face's three kinds of session share.

use std::sync::Arc;

use serde_json::json;
use weir_core::{
    Access, Clients, Media,
    library::Library,
    session::{Client, Connection},
    socket::{PING, WebSocket},
};
use weir_protocol::{websocket::Limits, ws_frames::MAX_TEXT_BYTES};

pub(super) const FACE: &str = "transport";

/// What the face uses of the node.
pub(super) struct Context {
    pub access: Access,
    pub clients: Clients,
    pub media: Media,
    pub library: Arc<dyn Library>,
    pub max_size: usize,
}

pub(super) fn open(context: &Context, connection: Connection, max_binary: usize) -> (WebSocket, Client) {
    context.clients.websocket(connection, Limits { text: MAX_TEXT_BYTES, binary: max_binary }, PING)
}

pub(super) fn send_info(socket: &mut WebSocket, message: impl ToString) {
    socket.send_text(json!({"type": "info", "msg": message.to_string(), "data": {"tracks": []}}));
}
