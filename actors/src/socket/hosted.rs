//! Runs an `actix-web-actors` actor on an upgraded socket, for sessions that carry no media.

use std::{pin::pin, rc::Rc, time::Duration};

use actix::{Actor, StreamHandler};
use actix_http::ws::Codec;
use actix_web_actors::ws::{Message, ProtocolError, WebsocketContext};
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    sync::Mutex,
    time::timeout,
};

use super::Transport;
use crate::task;

/// The actor is not polled while its socket is full, so this is what ends a client that stops reading.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(2);

/// `unread` came along with the handshake. `held` is dropped when the socket closes.
pub(crate) fn host_actor<A>(actor: A, transport: Transport, unread: &[u8], max_frame: usize, held: impl Sized + 'static)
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
    let input = stream::iter([Bytes::copy_from_slice(unread)]).chain(chunks).map(Ok);
    let output = WebsocketContext::with_codec(actor, input, Codec::new().max_size(max_frame));
    task::spawn(async move {
        let speak = async {
            let mut output = pin!(output);
            while let Some(Ok(bytes)) = output.next().await {
                timeout(WRITE_TIMEOUT, async { writer.write_all(&bytes).await.and(writer.flush().await) }).await??;
            }
            io::Result::Ok(())
        };
        if speak.await.is_ok() {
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
