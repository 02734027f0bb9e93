//! Runs an `actix-web-actors` actor on an upgraded socket, for sessions that carry no media.

use std::{pin::pin, rc::Rc, time::Duration};

use actix::{Actor, AsyncContext, StreamHandler};
use actix_web_actors::ws::{CloseCode, Message, ProtocolError, WebsocketContext};
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    sync::Mutex,
    time::timeout,
};
use weir_protocol::websocket::{self, Decoder, End, FrameError, Limits};

use super::transport::Transport;
use crate::task;

/// The actor is not polled while its socket is full, so this is what ends a client that stops reading.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(2);

/// `unread` came along with the handshake. `held` is dropped when the socket has closed.
pub fn host_actor<A>(actor: A, transport: Transport, unread: &[u8], max_message: usize, held: impl Sized + 'static)
where
    A: Actor<Context = WebsocketContext<A>> + StreamHandler<Result<Message, ProtocolError>>,
{
    let (reader, mut writer) = io::split(transport);
    let reader = Rc::new(Mutex::new(reader));
    let chunks = stream::unfold(reader.clone(), |reader| async move {
        // The actor takes all that is ready before it writes, so a flood must not always be ready.
        tokio::task::yield_now().await;
        let mut chunk = BytesMut::with_capacity(4096);
        let read = reader.lock().await.read_buf(&mut chunk).await;
        read.is_ok_and(|read| read > 0).then(|| (chunk.freeze(), reader))
    });
    // The library's decoder is left out, so that every websocket has the same rules, and the actor gets whole messages.
    let mut decoder = Some(Decoder::new(End::Server, Limits { text: max_message, binary: max_message }));
    let input = stream::iter([Bytes::copy_from_slice(unread)]).chain(chunks);
    let output = WebsocketContext::with_factory(stream::pending(), |ctx| {
        ctx.add_stream(input.flat_map(move |chunk| stream::iter(decode(&mut decoder, &chunk))));
        actor
    });
    task::spawn(async move {
        let write = async {
            let mut output = pin!(output);
            while let Some(Ok(bytes)) = output.next().await {
                timeout(WRITE_TIMEOUT, async { writer.write_all(&bytes).await.and(writer.flush().await) }).await??;
            }
            io::Result::Ok(())
        };
        if write.await.is_ok() {
            // Closing with unread input would reset the connection, and the client could lose the last message.
            let linger = async {
                writer.shutdown().await?;
                io::copy(&mut *reader.lock().await, &mut io::sink()).await
            };
            drop(timeout(LINGER, linger).await);
        }
        drop(held);
    });
}

/// The decoder is given up at its first error.
fn decode(decoder: &mut Option<Decoder>, mut chunk: &[u8]) -> Vec<Result<Message, ProtocolError>> {
    let mut messages = Vec::new();
    while let Some(next) = decoder.as_mut().and_then(|decoder| decoder.decode(&mut chunk).transpose()) {
        decoder.take_if(|_| next.is_err());
        messages.push(match next {
            Ok(websocket::Message::Text(text)) => Ok(Message::Text(text.into())),
            Ok(websocket::Message::Binary(data)) => Ok(Message::Binary(data)),
            Ok(websocket::Message::Ping(payload)) => Ok(Message::Ping(payload)),
            Ok(websocket::Message::Pong(payload)) => Ok(Message::Pong(payload)),
            Ok(websocket::Message::Close(code)) => Ok(Message::Close(code.map(|code| CloseCode::from(code).into()))),
            Err(error) => Err(ProtocolError::Io(io::Error::other(error))),
        });
    }
    messages
}

/// The close code and the reason for an error that a hosted actor was given.
pub fn explain(error: &ProtocolError) -> (CloseCode, String) {
    let cause = if let ProtocolError::Io(error) = error { error.get_ref() } else { None };
    match cause.and_then(|cause| cause.downcast_ref::<FrameError>()) {
        Some(cause) => (cause.close_code().into(), cause.to_string()),
        None => (CloseCode::Protocol, error.to_string()),
    }
}
