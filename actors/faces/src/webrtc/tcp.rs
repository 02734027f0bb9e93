//! ICE over TCP (RFC 6544): each datagram has its length before it (RFC 4571).

use std::{
    convert::Infallible,
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, split},
    sync::mpsc,
    time::{timeout, timeout_at},
};
use weir_core::{Runtime, session::Connection, task};

use super::{mux::Mux, path::Path};

/// Until its first check has been answered, a connection is nobody's.
const FIRST_CHECK_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DATAGRAM_BYTES: usize = 2048;
/// Runs of datagrams that wait for the socket. Further ones are lost, as they would be on a full link.
const QUEUE: usize = 64;

pub(super) fn serve(runtime: &Runtime, mux: Arc<Mux>, connection: Connection) {
    static NUMBER: AtomicU64 = AtomicU64::new(0);
    let Connection { transport, client, .. } = connection;
    let number = NUMBER.fetch_add(1, Relaxed);
    let path = Path::Tcp { peer: SocketAddr::new(client.address, 9), number };
    let (sender, queue) = mpsc::channel(QUEUE);
    mux.tcp.lock().insert(number, sender);
    let stalled = runtime.metrics().stalled.clone();
    task::spawn(async move {
        let (reader, writer) = split(transport);
        let Err(error) = tokio::select! {
            failed = read(&mux, path, BufReader::new(reader)) => failed,
            failed = write(queue, writer, mux.peer_timeout) => failed.inspect_err(|error| {
                stalled.inc_by((error.kind() == io::ErrorKind::TimedOut).into());
            }),
        };
        mux.tcp.lock().remove(&number);
        tracing::debug!(address = %client.address, %error, "an ICE connection ended");
        drop(client);
    });
}

async fn read(mux: &Mux, path: Path, mut reader: impl AsyncRead + Unpin) -> io::Result<Infallible> {
    let mut buffer = [0; MAX_DATAGRAM_BYTES];
    let mut deadline = Instant::now() + FIRST_CHECK_TIMEOUT;
    loop {
        let reading = async {
            let length = usize::from(reader.read_u16().await?);
            reader.read_exact(buffer.get_mut(..length).ok_or(io::ErrorKind::InvalidData)?).await
        };
        let length = timeout_at(deadline.into(), reading).await??;
        let now = Instant::now();
        match mux.dispatch(path, &buffer[..length], now) {
            Some(()) => deadline = now + mux.peer_timeout,
            None => _ = mux.metrics.dropped.inc(),
        }
        // A burst that has waited in the socket must not overrun the peer's inbox.
        tokio::task::consume_budget().await;
    }
}

async fn write(
    mut queue: mpsc::Receiver<Bytes>,
    mut writer: impl AsyncWrite + Unpin,
    write_timeout: Duration,
) -> io::Result<Infallible> {
    loop {
        let frames = queue.recv().await.ok_or(io::ErrorKind::BrokenPipe)?;
        timeout(write_timeout, writer.write_all(&frames)).await??;
    }
}
