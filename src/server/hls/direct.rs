//! Answers live HLS requests on a plain socket without the HTTP service, which copies each body twice.
//!
//! A request is peeked at, and read only if it is a plain `GET` of that kind that came in one piece.
//! At any other, the service gets the connection with that request unread.

use std::{io, sync::Arc, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use weir_actors::Node;

use super::{Answer, Wanted};
use crate::{
    bearer,
    problem::{self, Problem},
    server::{connection::HANDSHAKE_TIMEOUT, visit::Visit},
};

const MAX_HEAD_BYTES: usize = 4096;
const KEEP_ALIVE: Duration = Duration::from_secs(30);
const SEND_TIMEOUT: Duration = Duration::from_secs(60);

struct Plain<'a> {
    length: usize,
    wanted: Wanted<'a>,
    visit: Visit<'a>,
    is_last: bool,
}

/// Returns whether the connection has a request for the service.
pub async fn serve(node: &Arc<Node>, socket: &mut TcpStream) -> io::Result<bool> {
    let (mut head, mut patience) = (Vec::new(), HANDSHAKE_TIMEOUT);
    loop {
        timeout(patience, socket.readable()).await??;
        head.resize(MAX_HEAD_BYTES, 0);
        let seen = timeout(patience, socket.peek(&mut head)).await??;
        let Some(request) = parse(&head[..seen]) else { return Ok(seen > 0) };
        let (length, is_last) = (request.length, request.is_last || node.is_draining());
        let answer = request.wanted.answer(node, request.visit).await;
        let (response, answer) = (response_head(&answer, request.visit, is_last), answer.ok());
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
        timeout(SEND_TIMEOUT, send).await??;
        if is_last {
            return Ok(false);
        }
        patience = KEEP_ALIVE;
    }
}

fn parse(bytes: &[u8]) -> Option<Plain<'_>> {
    bytes.starts_with(b"GET /hls/").then_some(())?;
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut request = httparse::Request::new(&mut headers);
    let httparse::Status::Complete(length) = request.parse(bytes).ok()? else { return None };
    let header = |name: &str| {
        request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value)
    };
    let is_special =
        ["upgrade", "content-length", "transfer-encoding", "expect"].into_iter().any(|name| header(name).is_some());
    let target = request.path.filter(|_| !is_special)?;
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let is_last =
        request.version != Some(1) || header("connection").is_some_and(|value| value.eq_ignore_ascii_case(b"close"));
    Some(Plain {
        length,
        wanted: Wanted::parse(path)?,
        visit: Visit { query, bearer: bearer::of(header("authorization")) },
        is_last,
    })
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
