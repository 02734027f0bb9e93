//! Answers live HLS requests on a plain socket without the HTTP service, which cannot use `sendfile`.
//!
//! A request is peeked at, and read only if it is a plain `GET` of that kind that came in one piece.
//! At any other, the service gets the connection with that request unread.

use std::{io, net::IpAddr, sync::Arc, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use weir_actors::Node;
use weir_protocol::http::PlainGet;

use super::{Answer, Wanted};
use crate::{
    problem::{self, Problem},
    server::{
        connection::HANDSHAKE_TIMEOUT,
        gate::{Admission, Gate, refusal_problem},
        visit::Visit,
    },
};

const MAX_HEAD_BYTES: usize = 4096;
const KEEP_ALIVE: Duration = Duration::from_secs(30);
const SEND_TIMEOUT: Duration = Duration::from_secs(60);

/// Returns whether the connection has a request for the service.
pub async fn serve(node: &Arc<Node>, gate: &Arc<Gate>, socket: &mut TcpStream, peer: IpAddr) -> io::Result<bool> {
    let mut head = Vec::new();
    let mut patience = HANDSHAKE_TIMEOUT;
    let admission = Admission::default();
    loop {
        timeout(patience, socket.readable()).await??;
        head.resize(MAX_HEAD_BYTES, 0);
        let seen = timeout(patience, socket.peek(&mut head)).await??;
        let Some(request) = PlainGet::parse(&head[..seen]) else { return Ok(seen > 0) };
        let Some(wanted) = Wanted::parse(request.path) else { return Ok(true) };
        let visit = Visit { query: request.query, bearer: request.bearer };
        let admitted = gate.admit_download(peer, &admission);
        let length = request.length;
        let is_last = request.is_last || admitted.is_err() || node.is_draining();
        let answer = match admitted {
            Ok(()) => wanted.answer(node, visit).await,
            Err(refusal) => Err(refusal_problem(refusal)),
        };
        let response = response_head(&answer, visit, is_last);
        let answer = answer.ok();
        socket.read_exact(&mut head[..length]).await?;
        let send = async {
            match answer {
                Some(Answer::Segment(segment)) => {
                    send_with_more_to_come(socket, response.as_bytes()).await?;
                    segment.send(node, socket).await
                }
                Some(Answer::Playlist(text)) => socket.write_all(&[response.as_bytes(), &text].concat()).await,
                None => socket.write_all(response.as_bytes()).await,
            }
        };
        timeout(SEND_TIMEOUT, send).await.inspect_err(|_| _ = node.metrics.stalled.inc())??;
        if is_last {
            return Ok(false);
        }
        patience = KEEP_ALIVE;
    }
}

/// A problem's body is part of it.
fn response_head(answer: &Result<Answer, Problem>, visit: Visit<'_>, is_last: bool) -> String {
    let (status, content_type, cache, length, body) = match answer {
        Ok(answer) => {
            let (content_type, cache, body) = answer.parts(visit);
            (actix_http::StatusCode::OK, content_type, cache, body.len(), String::new())
        }
        Err(problem) => {
            let body = serde_json::json!(problem).to_string();
            (actix_web::ResponseError::status_code(problem), problem::CONTENT_TYPE, "no-store", body.len(), body)
        }
    };
    format!(
        "HTTP/1.1 {status}\r\ncontent-type: {content_type}\r\ncontent-length: {length}\r\ncache-control: {cache}\r\n\
         access-control-allow-origin: *\r\ndate: {}\r\n{}\r\n{body}",
        httpdate::fmt_http_date(std::time::SystemTime::now()),
        if is_last { "connection: close\r\n" } else { "" },
    )
}

/// The head then shares a packet with the body.
async fn send_with_more_to_come(socket: &mut TcpStream, bytes: &[u8]) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    let bytes = {
        use rustix::net::{SendFlags, send};
        let sending = || Ok(send(&*socket, bytes, SendFlags::MORE | SendFlags::NOSIGNAL)?);
        &bytes[socket.async_io(tokio::io::Interest::WRITABLE, sending).await?..]
    };
    socket.write_all(bytes).await
}
