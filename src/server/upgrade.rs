//! The websocket handshake, and which face gets the socket.

use std::net::IpAddr;

use actix_codec::FramedParts;
use actix_http::{Request, StatusCode, header::SEC_WEBSOCKET_KEY, ws};
use actix_web::ResponseError;
use tokio::{io::AsyncWriteExt, sync::OwnedSemaphorePermit, time::timeout};
use weir_actors::{
    fragments,
    metrics::Refusal,
    sessions::Visitor,
    socket::{HttpSocket, Transport},
    webrtc,
};

use super::{
    connection::{Front, HANDSHAKE_TIMEOUT, Upgrade},
    gate::{Stage, refusal_response},
    proxy,
    transport::{self, IsTls},
    visit, workers,
};
use crate::problem::Problem;

const SIGNALING_PATH: &str = "/ws";

/// Starts a session, given its socket and what came along with the handshake.
pub type Face = Box<dyn FnOnce((Transport, &[u8], Visitor))>;

impl Front {
    pub(super) async fn upgrade(&self, (request, framed): Upgrade, peer: IpAddr, place: OwnedSemaphorePermit) {
        let FramedParts { io: HttpSocket { mut transport, .. }, read_buf, mut write_buf, .. } = framed.into_parts();
        let is_tls = IsTls::of(&transport);
        let (response, admitted) = match self.receive(&request, peer, place, is_tls).await {
            Ok(admitted) => (switching_protocols(&request), Some(admitted)),
            Err(response) => (response, None),
        };
        write_buf.extend_from_slice(response.as_bytes());
        let answer = async {
            transport.write_all(&write_buf).await?;
            if admitted.is_some() { transport.flush().await } else { transport.shutdown().await }
        };
        if let (Ok(Ok(())), Some((face, visitor))) = (timeout(HANDSHAKE_TIMEOUT, answer).await, admitted) {
            face((transport, &read_buf, visitor));
        }
    }

    /// The error is the HTTP response to refuse with.
    async fn receive(
        &self,
        request: &Request,
        peer: IpAddr,
        place: OwnedSemaphorePermit,
        is_tls: IsTls,
    ) -> Result<(Face, Visitor), String> {
        let settings = &self.node.settings;
        let headers = &request.head().headers;
        ws::verify_handshake(request.head()).map_err(|error| {
            http_response(StatusCode::BAD_REQUEST, "sec-websocket-version: 13\r\n", &error.to_string())
        })?;
        let address = proxy::client_address(peer, headers, settings);
        let pass = visit::node_pass(&self.node, headers).map_err(|denied| {
            self.gate.note(Refusal::Auth, address);
            http_response(StatusCode::FORBIDDEN, "", &denied.to_string())
        })?;
        if pass.is_some() {
            return Ok((self.fragments(), Visitor { address, pass, permit: Box::new(place) }));
        }
        let permit = self.gate.admit(address, Stage::Session).map_err(refusal_response)?;
        let face = self.route(request, address, is_tls).await;
        let face = face.map_err(|problem| http_response(problem.status_code(), "", &problem.to_string()))?;
        Ok((face, Visitor { address, pass: None, permit: Box::new((place, permit)) }))
    }

    async fn route(&self, request: &Request, address: IpAddr, is_tls: IsTls) -> Result<Face, Problem> {
        let node = self.node.clone();
        let path = request.path();
        let prefix = &*self.node.settings.fragments_path;
        // A deployment that has put its fragments at another face's path keeps them there.
        if path == prefix {
            return Ok(self.fragments());
        }
        if path == SIGNALING_PATH {
            return Ok(Box::new(|(transport, unread, visitor)| {
                webrtc::serve_signaling(node, transport, unread, visitor)
            }));
        }
        if let Some(face) = workers::open_control(&node, request.head(), address)
            .or_else(|| workers::open_browser(&node, &self.desks, path))
        {
            return face;
        }
        match transport::open(&node, request.head(), is_tls).await {
            Some(face) => face,
            // As a prefix, the default would claim every path.
            None if prefix != "/" && path.starts_with(prefix) => Ok(self.fragments()),
            None => Err(Problem::new(StatusCode::NOT_FOUND, "no websocket is served at this path")),
        }
    }

    fn fragments(&self) -> Face {
        let node = self.node.clone();
        Box::new(|(transport, unread, visitor)| fragments::serve(node, transport, unread, visitor))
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
