//! What the face's three kinds of session share.

use serde_json::json;
use weir_core::{
    Hub,
    session::{Client, Connection},
    socket::{PING, WebSocket},
};
use weir_protocol::{websocket::Limits, ws_frames::MAX_TEXT_BYTES};

pub(super) const FACE: &str = "transport";

pub(super) fn open(hub: &Hub, connection: Connection, max_binary: usize) -> (WebSocket, Client) {
    hub.websocket(connection, Limits { text: MAX_TEXT_BYTES, binary: max_binary }, PING)
}

pub(super) fn send_info(socket: &mut WebSocket, message: impl ToString) {
    socket.send_text(json!({"type": "info", "msg": message.to_string(), "data": {"tracks": []}}));
}
