//! Lets a source's bytes gather in its socket, so that several frames take one wake-up and one system call.
//!
//! Not reading would not be enough, since the kernel wakes the thread for each packet. So the socket's low-water mark is
//! raised meanwhile. The kernel still reports a hang-up at once, and a full window, so a fast sender is never held up.

use std::{pin::Pin, sync::LazyLock, task::Context, time::Duration};

use nix::{libc, setsockopt_impl, sockopt_impl, sys::socket::setsockopt};
use tokio::{
    net::TcpStream,
    time::{Instant, Sleep, sleep_until},
};

use super::read::SCRATCH_BYTES;

/// Waits end on this grid, so that many sockets share a wake-up.
const TICK: Duration = Duration::from_millis(10);
static FIRST_TICK: LazyLock<Instant> = LazyLock::new(Instant::now);

sockopt_impl!(LowWaterMark, SetOnly, libc::SOL_SOCKET, libc::SO_RCVLOWAT, usize);

#[derive(Default)]
pub(super) struct MergedReads {
    pub wait: Option<Duration>,
    pub has_read: bool,
    /// Set while the mark is raised.
    timer: Option<Pin<Box<Sleep>>>,
}

impl MergedReads {
    /// Only Linux looks at the socket again when the mark is lowered.
    pub const IS_SUPPORTED: bool = cfg!(target_os = "linux");

    /// Call it whenever the socket has nothing to read.
    pub fn on_empty(&mut self, socket: &TcpStream, cx: &mut Context<'_>) -> nix::Result<()> {
        let has_read = std::mem::take(&mut self.has_read);
        if let Some(wait) = self.wait.filter(|_| has_read && self.timer.is_none()) {
            let ticks = (FIRST_TICK.elapsed() + wait).div_duration_f64(TICK).floor();
            self.timer = Some(Box::pin(sleep_until(*FIRST_TICK + TICK.mul_f64(ticks))));
            setsockopt(socket, LowWaterMark, &SCRATCH_BYTES)?;
        }
        if self.timer.take_if(|timer| timer.as_mut().poll(cx).is_ready()).is_some() {
            setsockopt(socket, LowWaterMark, &1)?;
        }
        Ok(())
    }
}

#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests {
    use std::future::poll_fn;

    use futures_util::FutureExt;
    use tokio::{io::AsyncWriteExt, net::TcpListener, time::timeout};

    use super::*;
    use crate::socket::{ByteSocket, SocketError, Transport};

    /// A sender, and a socket that has just begun to wait.
    async fn waiting(wait: Duration) -> (TcpStream, ByteSocket) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut sender = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        sender.set_nodelay(true).unwrap();
        let mut socket = ByteSocket::new(Transport::Plain(listener.accept().await.unwrap().0));
        socket.merge_reads(|| Some(wait));
        sender.write_all(b"a").await.unwrap();
        assert_eq!(read(&mut socket).await.unwrap(), 1);
        assert!(read(&mut socket).now_or_never().is_none());
        (sender, socket)
    }

    async fn read(socket: &mut ByteSocket) -> Result<usize, SocketError> {
        poll_fn(|cx| socket.poll_read(cx, <[u8]>::len)).await
    }

    fn run(test: impl Future<Output = ()>) {
        actix::System::new().block_on(async { timeout(Duration::from_secs(30), test).await.unwrap() });
    }

    #[test]
    fn bytes_are_read_once_the_wait_is_over() {
        run(async {
            let (wait, start) = (Duration::from_millis(200), Instant::now());
            let (mut sender, mut socket) = waiting(wait).await;
            sender.write_all(b"bc").await.unwrap();
            assert_eq!(read(&mut socket).await.unwrap(), 2);
            assert!(start.elapsed() >= wait - TICK);
        });
    }

    #[test]
    fn neither_a_fast_sender_nor_a_hang_up_waits() {
        run(async {
            const BYTES: usize = 20_000_001;
            let (mut sender, mut socket) = waiting(Duration::from_secs(3600)).await;
            let send = async move { sender.write_all(&vec![0; BYTES]).await.unwrap() };
            let receive = async {
                let mut total = 0;
                while let Ok(bytes) = read(&mut socket).await {
                    total += bytes;
                }
                total
            };
            assert_eq!(tokio::join!(send, receive).1, BYTES);
        });
    }
}
