//! An RTMP connection as the publish loop and the play loop drive it.

use std::{
    future::poll_fn,
    task::{Context, Poll, ready},
};

use weir_core::{
    CloseReason, Subscriber,
    publisher::{Input, Source},
    socket::{ByteSocket, Transport},
    subscriber::{Event, Sink},
};
use weir_media::TrackAssembler;
use weir_protocol::{
    Keepalive,
    payload::RTMP_MESSAGE,
    rtmp::{self, Server},
};

pub(super) struct RtmpConnection {
    pub socket: ByteSocket,
    pub server: Server,
    /// Read from the socket, and not by the protocol yet.
    unread: Vec<u8>,
}

impl RtmpConnection {
    pub fn new(transport: Transport, keepalive: Keepalive) -> Self {
        let mut socket = ByteSocket::new(transport);
        socket.max_stall = keepalive.silence;
        Self { socket, server: Server::default(), unread: Vec::new() }
    }

    /// For a client that sends no media.
    pub fn poll_command(&mut self, cx: &mut Context<'_>) -> Poll<Result<rtmp::Event, CloseReason>> {
        let Some(event) = ready!(self.poll_read(cx, &mut TrackAssembler::default()))? else {
            // One read a turn, so that a flood of commands cannot hold up the thread.
            cx.waker().wake_by_ref();
            return Poll::Pending;
        };
        Poll::Ready(Ok(event))
    }

    pub fn queue_output(&mut self) {
        self.socket.queue.push_bytes(self.server.take_output());
    }

    /// Reads once, and sends the protocol's answers.
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        assembler: &mut TrackAssembler,
    ) -> Poll<Result<Option<rtmp::Event>, CloseReason>> {
        let Self { socket, server, unread } = self;
        let earlier = std::mem::take(unread);
        let mut read = |mut input: &[u8]| server.read(&mut input, assembler).inspect(|_| *unread = input.into());
        let event = if earlier.is_empty() { socket.poll_read(cx, read)? } else { Poll::Ready(read(&earlier)) };
        self.queue_output();
        let _ = self.socket.poll_flush(cx)?;
        event.map_err(CloseReason::protocol)
    }
}

impl Source for RtmpConnection {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        input.merge_reads(&mut self.socket);
        let event = poll_fn(|cx| self.poll_read(cx, &mut input.assembler)).await?;
        input.held = self.server.held();
        event.map_or(Ok(()), |_| Err(CloseReason::Finished))
    }
}

impl Sink for RtmpConnection {
    fn poll_client(&mut self, cx: &mut Context<'_>, _: &mut Subscriber) -> Result<(), CloseReason> {
        if self.poll_command(cx)?.is_ready() { Err(CloseReason::Finished) } else { Ok(()) }
    }

    fn send(&mut self, event: Event, _: &mut Subscriber) -> Result<usize, CloseReason> {
        match event {
            Event::Item(item) => {
                let bytes = item.len();
                self.socket.queue.push_frame(item, &RTMP_MESSAGE);
                return Ok(bytes);
            }
            Event::Tracks(tracks, time) => {
                self.server.describe(&tracks, time);
                self.queue_output();
            }
            _ => {}
        }
        Ok(0)
    }

    fn take_written(&mut self) -> Option<usize> {
        Some(self.socket.queue.take_written())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        self.socket.poll_flush(cx).map_err(Into::into)
    }
}
