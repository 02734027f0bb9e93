//! The websocket handshake, and which face gets the socket.

use std::net::IpAddr;

use actix_http::{Request, StatusCode, header::SEC_WEBSOCKET_KEY, ws};
use tokio::{io::AsyncWriteExt, sync::OwnedSemaphorePermit, time::timeout};
use weir_actors::{clock, fragments, metrics::Refusal, sessions::Visitor, webrtc};
use weir_protocol::{auth::NodePass, fragments::NODE_PASS_HEADER};

use super::{
    connection::{Front, HANDSHAKE_TIMEOUT, Upgrade},
    gate::{Stage, refusal_response},
    proxy,
};

const SIGNALING_PATH: &str = "/ws";

impl Front {
    pub(super) async fn upgrade(&self, (request, framed): Upgrade, peer: IpAddr, place: OwnedSemaphorePermit) {
        let mut parts = framed.into_parts();
        let (response, visitor) = match self.receive(&request, peer, place) {
            Ok(visitor) => (switching_protocols(&request), Some(visitor)),
            Err(response) => (response, None),
        };
        parts.write_buf.extend_from_slice(response.as_bytes());
        let answer = async {
            parts.io.write_all(&parts.write_buf).await?;
            if visitor.is_some() { parts.io.flush().await } else { parts.io.shutdown().await }
        };
        if let (Ok(Ok(())), Some(visitor)) = (timeout(HANDSHAKE_TIMEOUT, answer).await, visitor) {
            let serve = if request.path() == SIGNALING_PATH && self.is_signaling(&visitor) {
                webrtc::serve_signaling
            } else {
                fragments::serve
            };
            serve(self.node.clone(), parts.io, &parts.read_buf, visitor);
        }
    }

    /// A deployment that has put its fragments at this path keeps them there.
    fn is_signaling(&self, visitor: &Visitor) -> bool {
        visitor.pass.is_none() && &*self.node.settings.fragments_path != SIGNALING_PATH
    }

    /// The error is the HTTP response to refuse with.
    fn receive(&self, request: &Request, peer: IpAddr, place: OwnedSemaphorePermit) -> Result<Visitor, String> {
        let (settings, headers) = (&self.node.settings, &request.head().headers);
        ws::verify_handshake(request.head()).map_err(|error| {
            http_response(StatusCode::BAD_REQUEST, "sec-websocket-version: 13\r\n", &error.to_string())
        })?;
        let address = proxy::client_address(peer, headers, settings);
        if let Some(pass) = headers.get(NODE_PASS_HEADER) {
            let pass =
                NodePass::verify(&self.node.cluster.me().key, pass.to_str().unwrap_or_default(), clock::unix_seconds());
            let pass = pass.map_err(|denied| {
                self.gate.note(Refusal::Auth, address);
                http_response(StatusCode::FORBIDDEN, "", &denied.to_string())
            })?;
            return Ok(Visitor { address, pass: Some(pass), permit: Box::new(place) });
        }
        let (path, prefix) = (request.path(), &*settings.fragments_path);
        // As a prefix, the default would claim every other face's path.
        if path != prefix && path != SIGNALING_PATH && (prefix == "/" || !path.starts_with(prefix)) {
            return Err(http_response(StatusCode::NOT_FOUND, "", "no websocket is served at this path"));
        }
        let permit = self.gate.admit(address, Stage::Session).map_err(refusal_response)?;
        Ok(Visitor { address, pass: None, permit: Box::new((place, permit)) })
    }
}

fn switching_protocols(request: &Request) -> String {
    let key = request.head().headers.get(SEC_WEBSOCKET_KEY).map_or(&[][..], |key| key.as_bytes());
    let accept = String::from_utf8_lossy(&ws::hash_key(key)).into_owned();
    format!(
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {accept}\r\n\r\n"
    )
}

/// For sockets that the HTTP service has let go, or never had.
pub fn http_response(status: StatusCode, headers: &str, reason: &str) -> String {
    let length = reason.len() + 1;
    format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-type: text/plain\r\ncontent-length: {length}\r\n{headers}\r\n{reason}\n"
    )
}
