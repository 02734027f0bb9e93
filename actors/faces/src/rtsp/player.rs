//! Sends a stream to a player. The packets are made once for all players, and each one's copy gets its own counters.

use std::{
    collections::VecDeque,
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep_until};
use weir_core::{
    CloseReason, Subscriber,
    feed::Item,
    subscriber::{Event, Sink},
};
use weir_media::{Micros, SECOND, rtp::session::Sender};
use weir_protocol::{
    payload::RTP_PACKETS,
    rtsp::{Delivery, interleave},
};

use super::connection::RtspConnection;

/// How much of its own a player has at a time. A larger frame is copied as the socket takes it.
const PIECE_BYTES: usize = 48 << 10;
const REPORT_INTERVAL: Micros = 5 * SECOND;
/// UDP has no flow control, and a player's buffer is small. So what lies between the last keyframe and the live point
/// goes out only this much faster than it plays, and the pieces of a large frame have a pause between them.
const CATCH_UP_SPEED: u32 = 2;
const MAX_BURST: Duration = Duration::from_millis(100);
const PIECE_PAUSE: Duration = Duration::from_millis(1);

pub(super) struct Player<'a> {
    connection: &'a mut RtspConnection,
    frames: VecDeque<Arc<Item>>,
    /// How much of the first frame's packets has been copied.
    copied: usize,
    /// The newest frame's time, and what makes a date of it. Unset until the first.
    clock: Option<(Micros, Micros)>,
    report_due: Micros,
    /// When the next datagrams may go out.
    due: Instant,
    pause: Option<Pin<Box<Sleep>>>,
    datagram_bytes: usize,
}

impl<'a> Player<'a> {
    pub fn new(connection: &'a mut RtspConnection) -> Self {
        Self {
            connection,
            frames: VecDeque::new(),
            copied: 0,
            clock: None,
            report_due: Micros::MIN,
            due: Instant::now() - MAX_BURST,
            pause: None,
            datagram_bytes: 0,
        }
    }

    /// Ties each track's timestamps to the wall clock, which keeps the tracks in step. The last report ends them.
    pub fn report(&mut self, is_last: bool) {
        let Some((time, to_date)) = self.clock else { return };
        self.report_due = time + REPORT_INTERVAL;
        let RtspConnection { socket, server, peer, .. } = &mut *self.connection;
        let mut interleaved = Vec::new();
        for outlet in &server.outlets {
            let report = outlet.sender.report(time, time + to_date, is_last);
            match (outlet.delivery, &peer) {
                (Delivery::Interleaved([_, channel]), _) => _ = interleave(&mut interleaved, channel, &report),
                (Delivery::Udp(ports), Some(peer)) => {
                    peer.send(1, ports, |datagrams| datagrams.push(&report));
                    self.datagram_bytes += report.len();
                }
                (Delivery::Udp(_), None) => {}
            }
        }
        socket.queue.push_bytes(interleaved);
    }

    /// Copies the next packets, to the connection's queue or as datagrams.
    fn send_piece(&mut self) {
        let RtspConnection { socket, server, peer, .. } = &mut *self.connection;
        let mut piece = Vec::new();
        while let Some(item) = self.frames.front().filter(|_| piece.len() < PIECE_BYTES) {
            let [all, _] = item.framed(&RTP_PACKETS);
            let mut rest = &all[self.copied..];
            let end = rest.len().saturating_sub(PIECE_BYTES - piece.len());
            let kind = item.sample().map(|sample| sample.track().kind());
            let outlet = server.outlets.iter_mut().find(|outlet| Some(outlet.kind) == kind);
            let mut next = || if rest.len() > end { Sender::split_off(&mut rest) } else { None };
            match (outlet.map(|outlet| (outlet.delivery, &mut outlet.sender)), &peer) {
                (Some((Delivery::Interleaved([channel, _]), sender)), _) => {
                    piece.reserve((all.len() - self.copied - end) * 33 / 32 + 2048);
                    while let Some(packet) = next() {
                        sender.stamp(interleave(&mut piece, channel, packet));
                    }
                }
                (Some((Delivery::Udp(ports), sender)), Some(peer)) => peer.send(0, ports, |datagrams| {
                    while let Some(packet) = next() {
                        sender.stamp(datagrams.push_parts([packet, &[]]));
                        self.datagram_bytes += packet.len();
                    }
                }),
                _ => rest = &[],
            }
            self.copied = all.len() - rest.len();
            if rest.is_empty() {
                self.copied = 0;
                self.frames.pop_front();
            }
            if piece.is_empty() {
                break;
            }
        }
        socket.queue.push_bytes(piece);
    }

    /// Waits until the next datagrams are due.
    fn poll_pace(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let now = Instant::now();
        self.due = self.due.max(now - MAX_BURST);
        if self.due > now {
            let due = self.due;
            ready!(self.pause.get_or_insert_with(|| Box::pin(sleep_until(due))).as_mut().poll(cx));
        }
        self.pause = None;
        Poll::Ready(())
    }

    /// The first frame is about to go out.
    fn begin_frame(&mut self) {
        let Some(item) = self.frames.front() else { return };
        let time = item.span().0;
        let (newest, to_date) = self.clock.unwrap_or((time, item.stamp.date_at(item.stamp.time) - time));
        self.clock = Some((newest.max(time), to_date));
        self.due += Duration::from_micros((time - newest).clamp(0, SECOND / 10) as u64) / CATCH_UP_SPEED;
        if time >= self.report_due {
            self.report(false);
        }
    }
}

impl Sink for Player<'_> {
    fn poll_client(&mut self, cx: &mut Context<'_>, _: &mut Subscriber) -> Result<(), CloseReason> {
        if self.connection.poll_event(cx)?.is_ready() {
            return Err(CloseReason::Finished);
        }
        // Over TCP, a player that is gone shows by what it does not take.
        if self.connection.udp().is_some() { self.connection.check_silence(cx) } else { Ok(()) }
    }

    fn send(&mut self, event: Event, _: &mut Subscriber) -> Result<usize, CloseReason> {
        match event {
            Event::Item(item) => {
                let bytes = item.len();
                self.frames.push_back(item);
                Ok(bytes)
            }
            Event::Tracks(tracks, _) if !self.connection.server.can_go_on_with(&tracks) => {
                Err(CloseReason::SourceChanged)
            }
            _ => Ok(0),
        }
    }

    fn take_written(&mut self) -> Option<usize> {
        Some(self.connection.socket.queue.take_written() + mem::take(&mut self.datagram_bytes))
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        let is_udp = self.connection.udp().is_some();
        loop {
            ready!(self.connection.socket.poll_flush(cx))?;
            if self.frames.is_empty() {
                return Poll::Ready(Ok(()));
            }
            if is_udp {
                ready!(self.poll_pace(cx));
            }
            self.begin_frame();
            self.send_piece();
            if is_udp && self.copied > 0 {
                self.due = self.due.max(Instant::now() + PIECE_PAUSE);
            }
        }
    }
}
