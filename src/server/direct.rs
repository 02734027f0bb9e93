//! Answers a face's plain `GET` requests without the HTTP service, which copies each body and cannot use `sendfile`.
//!
//! A request is answered here only if a face takes it and it came in one piece. At any other, the service gets the
//! connection, with what was read of that request.

use std::{io, net::IpAddr, time::Duration};

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use weir_core::{
    clock,
    context::NodeContext,
    http::{Body, Get, HANDSHAKE_TIMEOUT, Reply, RequestAuth},
    limiter::DownloadPermit,
    socket::Transport,
};
use weir_protocol::http::PlainGet;

use super::dispatch::{Direct, Dispatch};

const MAX_HEAD_BYTES: usize = 4096;
const USUAL_HEAD_BYTES: usize = 320;
const KEEP_ALIVE: Duration = Duration::from_secs(30);

/// Returns the start of a request for the service, or `None` if the connection is over.
pub async fn serve(
    dispatch: &Dispatch,
    permit: &DownloadPermit,
    transport: &mut Transport,
    peer: IpAddr,
) -> io::Result<Option<Bytes>> {
    let node = &dispatch.node;
    let mut unread = Vec::with_capacity(MAX_HEAD_BYTES);
    let mut idle_limit = HANDSHAKE_TIMEOUT;
    loop {
        if unread.is_empty() && timeout(idle_limit, transport.read_buf(&mut unread)).await?? == 0 {
            return Ok(None);
        }
        let Some(request) = PlainGet::parse(&unread) else { return Ok(Some(unread.into())) };
        let auth = RequestAuth { query: request.query, bearer: request.bearer, peer, sender: request.sender };
        let get = Get {
            path: request.path,
            auth,
            takes_gzip: request.takes_gzip,
            takes_chunks: request.takes_chunks,
            is_head: false,
        };
        let Some(replying) = dispatch.direct(get, peer, permit) else {
            return Ok(Some(unread.clone().into()));
        };
        let direct = replying.await;
        let is_last = request.is_last || direct.is_refused || node.drain.has_begun();
        unread.drain(..request.length);
        let head = response_head(&direct, is_last);
        let Reply { body, bill, .. } = direct.reply;
        let mut sent = 0;
        let outcome = send(node, transport, head.as_bytes(), body, is_last, &mut sent).await;
        bill.inspect(|bill| bill.count(sent));
        outcome?;
        if is_last {
            return Ok(None);
        }
        idle_limit = KEEP_ALIVE;
    }
}

/// `sent` tells how much of the body has gone, also if it fails.
async fn send(
    node: &NodeContext,
    transport: &mut Transport,
    mut head: &[u8],
    body: Body,
    is_last: bool,
    sent: &mut usize,
) -> io::Result<()> {
    let _drain = node.drain.connections.guard();
    match (body, &mut *transport) {
        (Body::Shared(shared), Transport::Plain(socket)) => {
            in_time(node, send_with_more_to_come(socket, head)).await?;
            in_time(node, shared.send(node, socket, sent)).await?;
        }
        (Body::Growing(mut pieces), transport) => loop {
            // An empty chunk is the last.
            let piece = pieces.next().await.transpose()?.unwrap_or_default();
            let size = format!("{:x}\r\n", piece.len());
            let mut chunk =
                Buf::chain(std::mem::take(&mut head), size.as_bytes()).chain(&piece[..]).chain(&b"\r\n"[..]);
            in_time(node, async { transport.write_all_buf(&mut chunk).await.and(transport.flush().await) }).await?;
            *sent += piece.len();
            if piece.is_empty() {
                break;
            }
        },
        (body, transport) => {
            let whole = body.whole().map_or(&[][..], |whole| whole);
            let mut unsent = Buf::chain(head, whole);
            let outcome = in_time(node, transport.write_all_buf(&mut unsent)).await;
            *sent = whole.len() - unsent.last_ref().len();
            outcome?;
        }
    }
    if is_last { in_time(node, transport.shutdown()).await } else { in_time(node, transport.flush()).await }
}

async fn in_time(node: &NodeContext, sending: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    timeout(node.settings.limit_silence.0, sending).await.inspect_err(|_| _ = node.metrics.stalled.inc())?
}

fn response_head(direct: &Direct, is_last: bool) -> String {
    let Direct { status, reply, .. } = direct;
    let mut head = String::with_capacity(USUAL_HEAD_BYTES);
    head.extend(["HTTP/1.1 ", status.as_str(), " ", status.canonical_reason().unwrap_or_default(), "\r\n"]);
    let length = reply.body.whole().map(|whole| whole.len().to_string());
    let framing = length.as_deref().map_or(("transfer-encoding", "chunked"), |length| ("content-length", length));
    let date = httpdate::fmt_http_date(clock::system_time());
    let common = [framing, ("date", &date)];
    let close = is_last.then_some(("connection", "close"));
    direct.headers().chain(common).chain(close).for_each(|(name, value)| head.extend([name, ": ", value, "\r\n"]));
    head + "\r\n"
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
