//! The websocket handshake.

use std::net::IpAddr;

use actix_codec::{Framed, FramedParts};
use actix_http::{Request, StatusCode, h1, header::SEC_WEBSOCKET_KEY, ws};
use actix_web::ResponseError;
use tokio::{io::AsyncWriteExt, sync::OwnedSemaphorePermit, time::timeout};
use weir_core::{
    face::Handshake,
    http::{HANDSHAKE_TIMEOUT, HttpSocket, IsTls, Problem, peer_grant},
    limiter::{Stage, client_address},
    metrics::Refusal,
    session::{Client, Connection},
};

use super::dispatch::Dispatch;

pub type Upgrade = (Request, Framed<HttpSocket, h1::Codec>);

pub async fn upgrade(dispatch: &Dispatch, (request, framed): Upgrade, peer: IpAddr, slot: OwnedSemaphorePermit) {
    let FramedParts { io, read_buf, mut write_buf, .. } = framed.into_parts();
    let (mut transport, unread) = io.into_transport();
    let admitted = async {
        let client = admit(dispatch, &request, peer, slot)?;
        let handshake = Handshake { head: request.head(), is_tls: IsTls::of(&transport).0, client: &client };
        let serve = dispatch.websocket(&handshake).await;
        Ok((serve.map_err(|problem| http_response(problem.status_code(), "", &problem.to_string()))?, client))
    };
    let (response, admitted) = match admitted.await {
        Ok(admitted) => (switching_protocols(&request), Some(admitted)),
        Err(response) => (response, None),
    };
    write_buf.extend_from_slice(response.as_bytes());
    let answer = async {
        transport.write_all(&write_buf).await?;
        if admitted.is_some() { transport.flush().await } else { transport.shutdown().await }
    };
    if let (Ok(Ok(())), Some((serve, client))) = (timeout(HANDSHAKE_TIMEOUT, answer).await, admitted) {
        serve(Connection { transport, unread: [&read_buf[..], &unread].concat().into(), client });
    }
}

/// The error is the HTTP response to refuse with.
fn admit(dispatch: &Dispatch, request: &Request, peer: IpAddr, slot: OwnedSemaphorePermit) -> Result<Client, String> {
    let Dispatch { node, access, limiter, .. } = dispatch;
    let headers = &request.head().headers;
    ws::verify_handshake(request.head())
        .map_err(|error| http_response(StatusCode::BAD_REQUEST, "sec-websocket-version: 13\r\n", &error.to_string()))?;
    let address = client_address(peer, headers, &node.settings);
    let peer = peer_grant(access, headers).map_err(|denied| {
        limiter.count_refusal(Refusal::Auth, address);
        http_response(StatusCode::FORBIDDEN, "", &denied.to_string())
    })?;
    // No limit of an address applies to a node.
    let permit =
        if peer.is_some() { None } else { limiter.admit(address, Stage::Session).map_err(refusal_response)? };
    Ok(Client { address, peer, permit: Box::new((slot, permit)) })
}

pub fn refusal_response(refusal: Refusal) -> String {
    let problem = Problem::from(refusal);
    http_response(problem.status_code(), "retry-after: 1\r\n", &problem.to_string())
}

fn switching_protocols(request: &Request) -> String {
    let key = request.head().headers.get(SEC_WEBSOCKET_KEY).map_or(&[][..], |key| key.as_bytes());
    let accept = String::from_utf8_lossy(&ws::hash_key(key)).into_owned();
    format!(
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {accept}\r\n\r\n"
    )
}

/// For sockets that the HTTP service has given up, or never had.
fn http_response(status: StatusCode, headers: &str, reason: &str) -> String {
    let length = reason.len() + 1;
    format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-type: text/plain\r\ncontent-length: {length}\r\n{headers}\r\n{reason}\n"
    )
}
