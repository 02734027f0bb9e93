//! Publishes fragments in real time, through reconnections.

use std::time::Duration;

use anyhow::Result;
use futures_util::{Stream, StreamExt};
use indicatif::ProgressBar;
use tokio::time::{Instant, sleep_until, timeout};
use weir_core::{
    relay::{ClientError, FragmentClient},
    socket::SocketError,
};
use weir_media::ts::Segment;
use weir_protocol::{
    StreamId,
    fragments::{Fragment, Message},
    websocket::close_code,
};

use super::target::{Intent, Target};

const HANG_UP_WAIT: Duration = Duration::from_secs(2);
const CONFIRMATION_WAIT: Duration = Duration::from_secs(10);

pub struct Pusher<'a> {
    target: &'a Target,
    stream: &'a StreamId,
    progress: &'a ProgressBar,
    client: FragmentClient,
}

impl<'a> Pusher<'a> {
    pub async fn open(target: &'a Target, stream: &'a StreamId, progress: &'a ProgressBar) -> Result<Self> {
        Ok(Self { client: target.open(stream, Intent::Push).await?, target, stream, progress })
    }

    /// With `real_time`, a segment waits until the one before has had its duration.
    pub async fn send_all(&mut self, segments: impl Stream<Item = Result<Segment>>, real_time: bool) -> Result<()> {
        let mut segments = std::pin::pin!(segments);
        let mut due = Instant::now();
        let mut count = 0;
        while let Some(Segment { duration, data }) = self.while_connected(segments.next()).await?.transpose()? {
            if real_time {
                self.while_connected(sleep_until(due)).await?;
                due += Duration::from_secs_f64(duration);
            }
            let fragment = Fragment { duration, data };
            while let Err(error) = self.client.send(&fragment).await {
                // A server that refused has said why before it closed.
                let said = timeout(HANG_UP_WAIT, self.trouble()).await.ok();
                self.reconnect(said.unwrap_or(error)).await?;
            }
            count += 1;
            self.progress.inc(fragment.data.len() as u64);
            self.progress.set_message(format!("in {count} fragments"));
        }
        Ok(())
    }

    /// Ends the stream, once the server has confirmed that it read everything.
    pub async fn finish(mut self) -> Result<()> {
        loop {
            self.client.socket.send_text(Message::Close);
            match timeout(CONFIRMATION_WAIT, self.trouble()).await {
                Ok(
                    error @ (ClientError::Refused(_)
                    | ClientError::Socket(SocketError::Closed(Some(close_code::RESTARTING)))),
                ) => {
                    self.reconnect(error).await?;
                }
                _ => return Ok(()),
            }
        }
    }

    /// Waits for `event`, while answering the server and following it if it moves.
    async fn while_connected<T>(&mut self, event: impl Future<Output = T>) -> Result<T> {
        let mut event = std::pin::pin!(event);
        loop {
            tokio::select! {
                biased;
                error = self.trouble() => self.reconnect(error).await?,
                value = &mut event => return Ok(value),
            }
        }
    }

    async fn trouble(&mut self) -> ClientError {
        loop {
            if let Err(error) = self.client.receive().await {
                return error;
            }
        }
    }

    async fn reconnect(&mut self, cause: ClientError) -> Result<()> {
        // A draining node reads on until this answer, so the next node finds its buffer complete.
        if matches!(cause, ClientError::Socket(SocketError::Closed(_))) {
            self.client.socket.send_close(close_code::NORMAL, "");
            self.client.socket.linger(HANG_UP_WAIT).await;
        }
        self.client = self.target.reopen(self.stream, Intent::Push, cause, self.progress).await?;
        Ok(())
    }
}
