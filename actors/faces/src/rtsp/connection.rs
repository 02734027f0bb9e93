//! An RTSP connection: its requests, and an encoder's media.

use std::{
    future::poll_fn,
    iter, mem,
    net::IpAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep_until};
use weir_core::{
    CloseReason,
    publisher::{Input, Source},
    random,
    socket::{ByteSocket, SocketError, Transport},
};
use weir_media::Micros;
use weir_protocol::{
    Payload,
    rtsp::{Event, Server, Status},
};

use super::ports::{Peer, Ports};

pub(super) struct RtspConnection {
    pub socket: ByteSocket,
    pub server: Server,
    /// Unset if the client may not use UDP.
    pub peer: Option<Peer>,
    /// Read from the socket, and not by the protocol yet.
    unread: Vec<u8>,
    began: Instant,
    heard: Instant,
    silence_timer: Option<Pin<Box<Sleep>>>,
}

impl RtspConnection {
    pub fn new(transport: Transport, client: IpAddr, ports: Option<&Arc<Ports>>, max_silence: Duration) -> Self {
        // A client that has chosen TLS must not get its media in the clear.
        let local = if let Transport::Plain(socket) = &transport { socket.local_addr().ok() } else { None };
        let udp = ports.zip(local);
        let mut socket = ByteSocket::new(transport);
        socket.max_stall = max_silence;
        Self {
            socket,
            server: Server::new(udp.map(|(ports, _)| (client, ports.numbers)), max_silence, random::number()),
            peer: udp.map(|(ports, local)| Peer::new(ports.clone(), client, local.ip())),
            unread: Vec::new(),
            began: Instant::now(),
            heard: Instant::now(),
            silence_timer: None,
        }
    }

    /// For a client that sends no media.
    pub fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Result<Event, CloseReason>> {
        let Some(event) = ready!(self.poll_read(cx))? else {
            // One read a turn, so that a flood of requests cannot hold up the thread.
            cx.waker().wake_by_ref();
            return Poll::Pending;
        };
        Poll::Ready(Ok(event))
    }

    pub fn claim_ports(&mut self, ports: [u16; 2]) {
        if self.peer.as_mut().is_some_and(|peer| peer.claim(ports)) {
            self.server.accept_ports(ports);
        } else {
            self.server.refuse(Status::UNSUPPORTED_TRANSPORT, "another session has these ports");
        }
    }

    /// Set if the media travels over UDP.
    pub fn udp(&self) -> Option<&Peer> {
        self.peer.as_ref().filter(|peer| peer.is_in_use())
    }

    pub fn queue_output(&mut self) {
        self.socket.queue.push_bytes(self.server.take_output());
    }

    /// Fails once nothing has come for longer than the client was told, with a margin for a request that is just in time.
    pub fn check_silence(&mut self, cx: &mut Context<'_>) -> Result<(), CloseReason> {
        while self.silence_timer.as_mut().is_none_or(|timer| timer.as_mut().poll(cx).is_ready()) {
            let heard = self.udp().map_or(self.heard, |peer| peer.heard().max(self.heard));
            let deadline = heard + self.socket.max_stall * 5 / 4;
            if deadline <= Instant::now() {
                return Err(SocketError::Silent.into());
            }
            self.silence_timer = Some(Box::pin(sleep_until(deadline)));
        }
        Ok(())
    }

    /// Sends the last answers, and reads once.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Event>, CloseReason>> {
        self.queue_output();
        let _ = self.socket.poll_flush(cx)?;
        let Self { socket, server, unread, began, heard, .. } = self;
        let earlier = mem::take(unread);
        let mut read = |mut input: &[u8]| {
            *heard = Instant::now();
            server.read(&mut input, (*heard - *began).as_micros() as Micros).inspect(|_| *unread = input.into())
        };
        let event = if earlier.is_empty() { socket.poll_read(cx, read)? } else { Poll::Ready(read(&earlier)) };
        event.map_err(CloseReason::protocol)
    }

    /// Ready once something has been read.
    fn poll_media(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        let datagrams = self.udp().map(|peer| peer.take(cx)).unwrap_or_default();
        for (port, datagram) in &datagrams {
            let arrival = self.began.elapsed().as_micros() as Micros;
            self.server.receive(*port, datagram, arrival).map_err(CloseReason::protocol)?;
        }
        match self.poll_read(cx)? {
            Poll::Ready(Some(_)) => Poll::Ready(Err(CloseReason::Finished)),
            Poll::Pending if datagrams.is_empty() => {
                self.check_silence(cx).map_or_else(|silent| Poll::Ready(Err(silent)), |()| Poll::Pending)
            }
            _ => Poll::Ready(Ok(())),
        }
    }
}

impl Source for RtspConnection {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        if self.udp().is_none() {
            input.merge_reads(&mut self.socket);
        }
        let read = poll_fn(|cx| self.poll_media(cx)).await;
        let Some(receiver) = self.server.receiver() else { return read };
        if read.is_err() {
            receiver.finish();
        }
        iter::from_fn(|| receiver.pop()).for_each(|sample| input.push(Payload::Frame(sample)));
        input.held = receiver.held();
        read.and(receiver.why_empty().map_or(Ok(()), |why| Err(CloseReason::Unplayable(why.into()))))
    }
}
