//! Answers a face's plain `GET` requests without the HTTP service, which copies each body and cannot use `sendfile`.
//!
//! A request is answered here only if a face takes it and it came in one piece. At any other, the service gets the
//! connection, with what was read of that request.

use std::{
    io,
    net::IpAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use actix_web::{ResponseError, http::StatusCode};
use bytes::{Buf, Bytes};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use weir_core::{
    Face,
    context::NodeContext,
    http::{Body, Get, HANDSHAKE_TIMEOUT, PROBLEM_TYPE, Problem, Reply, RequestAuth},
    limiter::{ConnectionLimiter, DownloadPermit},
    socket::Transport,
};
use weir_protocol::http::PlainGet;

const MAX_HEAD_BYTES: usize = 4096;
const USUAL_HEAD_BYTES: usize = 320;
const KEEP_ALIVE: Duration = Duration::from_secs(30);

/// Returns the start of a request for the service, or `None` if the connection is over.
pub async fn serve(
    node: &NodeContext,
    faces: &[Arc<dyn Face>],
    limiter: &Arc<ConnectionLimiter>,
    permit: &DownloadPermit,
    transport: &mut Transport,
    peer: IpAddr,
) -> io::Result<Option<Bytes>> {
    let mut unread = Vec::with_capacity(MAX_HEAD_BYTES);
    let mut idle_limit = HANDSHAKE_TIMEOUT;
    loop {
        if unread.is_empty() && timeout(idle_limit, transport.read_buf(&mut unread)).await?? == 0 {
            return Ok(None);
        }
        let Some(request) = PlainGet::parse(&unread) else { return Ok(Some(unread.into())) };
        let auth = RequestAuth { query: request.query, bearer: request.bearer, peer, sender: request.sender };
        let get = Get { path: request.path, auth, takes_gzip: request.takes_gzip, is_head: false };
        let Some(replying) = faces.iter().find_map(|face| face.direct_get(get)) else {
            return Ok(Some(unread.clone().into()));
        };
        let admitted = limiter.admit_download(peer, permit);
        let length = request.length;
        let is_last = request.is_last || admitted.is_err() || node.drain.has_begun();
        let reply = async move {
            admitted?;
            replying.await
        };
        let (status, reply) = with_status(reply.await);
        unread.drain(..length);
        let response = response_head(status, &reply, is_last);
        let send = async {
            let _drain = node.drain.connections.guard();
            match (&reply.body, &mut *transport) {
                (Body::Shared(body), Transport::Plain(socket)) => {
                    send_with_more_to_come(socket, response.as_bytes()).await?;
                    body.send(node, socket).await?;
                }
                (body, transport) => {
                    transport.write_all_buf(&mut Buf::chain(response.as_bytes(), &body.bytes()[..])).await?;
                }
            }
            if is_last { transport.shutdown().await } else { transport.flush().await }
        };
        timeout(node.settings.limit_silence.0, send).await.inspect_err(|_| _ = node.metrics.stalled.inc())??;
        if is_last {
            return Ok(None);
        }
        idle_limit = KEEP_ALIVE;
    }
}

fn response_head(status: StatusCode, reply: &Reply, is_last: bool) -> String {
    let mut head = String::with_capacity(USUAL_HEAD_BYTES);
    head.extend(["HTTP/1.1 ", status.as_str(), " ", status.canonical_reason().unwrap_or_default(), "\r\n"]);
    let length = reply.body.bytes().len().to_string();
    let date = httpdate::fmt_http_date(SystemTime::now());
    let common = [("content-length", &*length), ("access-control-allow-origin", "*"), ("date", &date)];
    let close = is_last.then_some(("connection", "close"));
    reply.headers().chain(common).chain(close).for_each(|(name, value)| head.extend([name, ": ", value, "\r\n"]));
    head + "\r\n"
}

/// A problem becomes the body of its answer.
pub fn with_status(reply: Result<Reply, Problem>) -> (StatusCode, Reply) {
    reply.map(|reply| (StatusCode::OK, reply)).unwrap_or_else(|problem| {
        let body = Body::Bytes(serde_json::json!(problem).to_string().into());
        (problem.status_code(), Reply::new(PROBLEM_TYPE, "no-store", body))
    })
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
