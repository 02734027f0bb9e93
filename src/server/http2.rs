//! Serves a connection in HTTP/2. Apple's players use low-latency HLS only over it.
//!
//! The HTTP service has a loop of its own for this, but that bounds neither a connection's requests nor a stalled one.

use std::{
    cell::RefCell,
    future::poll_fn,
    net::SocketAddr,
    pin::{Pin, pin},
    task::{Context, Poll},
    time::Duration,
};

use actix_http::{
    BoxedPayloadStream, HttpMessage, Payload, Request, Response,
    body::{BodySize, BoxBody, MessageBody},
    error::PayloadError,
    header::{self, HeaderValue},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream, stream::FuturesUnordered};
use h2::{
    Reason, RecvStream, SendStream,
    server::{Connection, SendResponse},
};
use http::{Method, StatusCode};
use tokio::{
    io::AsyncWrite,
    time::{sleep, timeout},
};
use weir_core::{
    http::{Get, HANDSHAKE_TIMEOUT, HttpSocket, IsTls},
    limiter::DownloadPermit,
};

use super::{batched_tls::BatchedTls, dispatch::Dispatch};

/// How a connection without TLS begins.
pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";
const MAX_REQUESTS: u32 = 100;
const MAX_HEAD_BYTES: u32 = 32 << 10;
const MAX_UNSENT_BYTES: usize = 256 << 10;
const KEEP_ALIVE: Duration = Duration::from_secs(30);

pub struct Http2<'a, A> {
    pub dispatch: &'a Dispatch,
    /// Answers what no face takes directly.
    pub routes: A,
    pub peer: SocketAddr,
    pub permit: DownloadPermit,
    pub is_tls: IsTls,
}

impl<A: AsyncFn(Request) -> Response<BoxBody>> Http2<'_, A> {
    pub async fn serve(&self, socket: HttpSocket) -> Result<(), h2::Error> {
        let socket = RefCell::new(socket);
        let handshake = h2::server::Builder::new()
            .max_concurrent_streams(MAX_REQUESTS)
            .max_header_list_size(MAX_HEAD_BYTES)
            .max_send_buffer_size(MAX_UNSENT_BYTES)
            .handshake(BatchedTls(&socket));
        let mut connection = timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| Reason::SETTINGS_TIMEOUT)??;
        let mut answering = FuturesUnordered::new();
        let mut draining = pin!(self.dispatch.node.drain.begun());
        let mut is_closing = false;
        loop {
            let is_idle = answering.is_empty();
            let idle = async { sleep(KEEP_ALIVE).await };
            tokio::select! {
                biased;
                Some(_) = answering.next() => {}
                accepted = poll_fn(|cx| poll_accept(&mut connection, &socket, cx)) => match accepted.transpose()? {
                    Some((request, responder)) => answering.push(self.answer(request, responder)),
                    None => return Ok(()),
                },
                // The client then sends its next requests to another node.
                () = &mut draining, if !is_closing => {
                    is_closing = true;
                    connection.graceful_shutdown();
                }
                () = idle, if is_idle => {
                    if std::mem::replace(&mut is_closing, true) {
                        return Ok(());
                    }
                    connection.graceful_shutdown();
                }
            }
        }
    }

    async fn answer(
        &self,
        request: http::Request<RecvStream>,
        mut responder: SendResponse<Bytes>,
    ) -> Result<(), h2::Error> {
        let is_head = request.method() == Method::HEAD;
        let response = tokio::select! {
            biased;
            response = self.respond(self.convert(request)) => response.map_err(|_| Reason::INTERNAL_ERROR)?,
            reset = poll_fn(|cx| responder.poll_reset(cx)) => return reset.map(drop),
        };
        let (mut head, body) = response.into_parts();
        if let (BodySize::Sized(length), false) = (body.size(), head.status == StatusCode::NO_CONTENT) {
            head.headers.insert(header::CONTENT_LENGTH, length.into());
        }
        let is_empty = is_head || body.size().is_eof();
        let stream = responder.send_response(http::Response::from_parts(head, ()), is_empty)?;
        if is_empty { Ok(()) } else { self.send(stream, body).await }
    }

    fn convert(&self, request: http::Request<RecvStream>) -> Request {
        let (parts, body) = request.into_parts();
        let chunks = stream::unfold(body, async |mut body| {
            let chunk =
                body.data().await?.and_then(|chunk| body.flow_control().release_capacity(chunk.len()).map(|()| chunk));
            Some((chunk.map_err(|_| PayloadError::Incomplete(None)), body))
        });
        let mut request = Request::with_payload(Payload::from(Box::pin(chunks) as BoxedPayloadStream));
        let head = request.head_mut();
        head.headers = parts.headers.into();
        if let Some(host) = parts.uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok()) {
            head.headers.insert(header::HOST, host);
        }
        head.method = parts.method;
        head.version = parts.version;
        head.uri = parts.uri;
        head.peer_addr = Some(self.peer);
        request
    }

    async fn respond(&self, request: Request) -> http::Result<http::Response<BoxBody>> {
        let response = http::Response::builder();
        let get = Some(request.head()).filter(|head| head.method == Method::GET).map(Get::of);
        if let Some(replying) = get.and_then(|get| self.dispatch.direct(get, self.peer.ip(), &self.permit)) {
            let direct = replying.await;
            let response = direct.headers().fold(response, |response, (name, value)| response.header(name, value));
            return response.status(direct.status).body(direct.reply.into_body().boxed());
        }
        request.extensions_mut().insert(self.is_tls);
        request.extensions_mut().insert(self.permit.clone());
        let (head, body) = Box::pin((self.routes)(request)).await.into_parts();
        let headers =
            head.headers().iter().filter(|(name, _)| ![header::CONNECTION, header::TRANSFER_ENCODING].contains(name));
        headers.fold(response, |response, (name, value)| response.header(name, value)).status(head.status()).body(body)
    }

    async fn send(&self, mut stream: SendStream<Bytes>, body: BoxBody) -> Result<(), h2::Error> {
        let _drain = self.dispatch.node.drain.connections.guard();
        let mut left = if let BodySize::Sized(length) = body.size() { Some(length) } else { None };
        let mut body = pin!(body);
        loop {
            let next = tokio::select! {
                biased;
                next = poll_fn(|cx| body.as_mut().poll_next(cx)) => next,
                reset = poll_fn(|cx| stream.poll_reset(cx)) => return reset.map(drop),
            };
            let Some(chunk) = next else { return stream.send_data(Bytes::new(), true) };
            let mut chunk = chunk.map_err(|_| Reason::INTERNAL_ERROR)?;
            while !chunk.is_empty() {
                stream.reserve_capacity(chunk.len());
                if stream.capacity() == 0 {
                    let room =
                        timeout(self.dispatch.node.settings.limit_silence.0, poll_fn(|cx| stream.poll_capacity(cx)))
                            .await;
                    room.inspect_err(|_| _ = self.dispatch.node.metrics.stalled.inc())
                        .ok()
                        .flatten()
                        .ok_or(Reason::CANCEL)??;
                }
                let data = chunk.split_to(stream.capacity().min(chunk.len()));
                left = left.map(|left| left.saturating_sub(data.len() as u64));
                stream.send_data(data, left == Some(0))?;
            }
            if left == Some(0) {
                return Ok(());
            }
        }
    }
}

type Exchange = (http::Request<RecvStream>, SendResponse<Bytes>);

/// Drives the connection, and sends what it has written once it has nothing more to do.
fn poll_accept(
    connection: &mut Connection<BatchedTls<'_>, Bytes>,
    socket: &RefCell<HttpSocket>,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Exchange, h2::Error>>> {
    match connection.poll_accept(cx) {
        Poll::Pending => match Pin::new(&mut *socket.borrow_mut()).poll_flush(cx) {
            Poll::Ready(Err(_)) => Poll::Ready(None),
            _ => Poll::Pending,
        },
        accepted => accepted,
    }
}
