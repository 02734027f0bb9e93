//! An SRT connection as the publish loop and the play loop drive it.

use std::{
    convert::Infallible,
    future::poll_fn,
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use tokio::time::{Sleep, sleep, timeout};
use weir_core::{
    CloseReason, Subscriber,
    budget::Charge,
    publisher::{Input, Source},
    session::{LinkQuality, SessionInfo, SessionRole},
    socket::SocketError,
    subscriber::{Event, Sink},
};
use weir_protocol::srt::{Connection, End, Rejection, Statistics, TS_PACKETS};

use super::port::{Incoming, Peer};

/// libsrt throws away what it has not played when it hears of the end. So that waits for its latency, and this.
const PLAYOUT_MARGIN: Duration = Duration::from_millis(200);

pub(super) struct Link {
    incoming: Incoming,
    peer: Rc<Peer>,
    timer: Pin<Box<Sleep>>,
    /// For the packets that a viewer has not acknowledged.
    charge: Charge,
    written: usize,
    session: Option<Arc<SessionInfo>>,
}

impl Link {
    pub fn new(incoming: Incoming, connection: Connection, charge: Charge) -> Self {
        Self {
            peer: incoming.attach(connection),
            incoming,
            timer: Box::pin(sleep(Duration::ZERO)),
            charge,
            written: 0,
            session: None,
        }
    }

    /// Lets the caller in, and shows the link's quality on its session from now on.
    pub fn accept(&mut self, session: &Arc<SessionInfo>) {
        self.peer.connection.borrow_mut().accept(Instant::now());
        self.session = Some(session.clone());
    }

    /// Keeps the connection alive while there is nothing to send.
    pub async fn idle(&mut self) -> Result<Infallible, CloseReason> {
        poll_fn(|cx| self.drive(cx).map_or_else(|reason| Poll::Ready(Err(reason)), |()| Poll::Pending)).await
    }

    /// Waits until the viewer has played all that was written, for `limit` at most.
    pub async fn linger(&mut self, limit: Duration) {
        let acknowledged = poll_fn(|cx| match self.drive(cx) {
            Ok(()) if !self.peer.connection.borrow().is_acknowledged() => Poll::Pending,
            outcome => Poll::Ready(outcome),
        });
        if let Ok(Ok(())) = timeout(limit, acknowledged).await {
            let latency = self.peer.connection.borrow().sending_latency();
            let _ = timeout(limit.min(latency + PLAYOUT_MARGIN), self.idle()).await;
        }
    }

    /// A caller that is in already can be told no reason.
    pub fn close(self, rejection: Rejection) {
        let Incoming { port, route, .. } = &self.incoming;
        let connection = self.peer.connection.borrow();
        if connection.is_accepted() {
            port.socket.send(*route, |out| connection.shutdown(Instant::now(), out));
        } else {
            self.incoming.reject(rejection);
        }
    }

    /// Sends what is due, and arranges to be woken by the next datagram or deadline.
    fn drive(&mut self, cx: &mut Context<'_>) -> Result<(), CloseReason> {
        let Incoming { port, route, .. } = &self.incoming;
        let mut connection = self.peer.connection.borrow_mut();
        let waker = self.peer.waker.take().filter(|waker| waker.will_wake(cx.waker()));
        self.peer.waker.set(waker.or_else(|| Some(cx.waker().clone())));
        port.socket.send(*route, |out| connection.transmit(Instant::now(), out));
        if let Some(session) = self.session.as_ref().filter(|_| self.timer.is_elapsed()) {
            *session.link.lock() = Some(quality(&connection, session).into());
        }
        let deadline = connection.deadline().into();
        if self.timer.is_elapsed() || deadline < self.timer.deadline() {
            self.timer.as_mut().reset(deadline);
        }
        if self.timer.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        match connection.end() {
            None => Ok(()),
            Some(End::Shutdown) => Err(CloseReason::Finished),
            Some(End::Silent) => Err(SocketError::Silent.into()),
            Some(End::Stalled) => Err(SocketError::Stalled.into()),
        }
    }
}

fn quality(connection: &Connection, session: &SessionInfo) -> LinkQuality {
    let Statistics { round_trip, lost, resent, dropped } = connection.statistics();
    let is_publisher = session.role() == SessionRole::Publisher;
    let latency = if is_publisher { connection.receiving_latency() } else { connection.sending_latency() };
    LinkQuality { round_trip, latency, lost_packets: lost, resent_packets: resent, dropped_packets: dropped }
}

impl Source for Link {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        poll_fn(|cx| {
            let outcome = self.drive(cx);
            let mut connection = self.peer.connection.borrow_mut();
            input.held = connection.held();
            if !connection.has_input() && outcome.is_ok() {
                return Poll::Pending;
            }
            connection.read(&mut input.assembler)?;
            Poll::Ready(outcome)
        })
        .await
    }
}

impl Sink for Link {
    const BATCH: usize = 4;

    fn poll_client(&mut self, _: &mut Context<'_>, _: &mut Subscriber) -> Result<(), CloseReason> {
        self.peer.connection.borrow_mut().discard_input();
        Ok(())
    }

    fn send(&mut self, event: Event, _: &mut Subscriber) -> Result<usize, CloseReason> {
        let mut connection = self.peer.connection.borrow_mut();
        match event {
            Event::Item(item) => {
                self.written += item.sample().map_or(0, |sample| connection.write(sample, item.framed(&TS_PACKETS)[0]));
                return Ok(item.len());
            }
            Event::Tracks(tracks, _) => connection.describe(tracks),
            _ => {}
        }
        Ok(0)
    }

    fn take_written(&mut self) -> Option<usize> {
        Some(std::mem::take(&mut self.written))
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        self.drive(cx)?;
        let connection = self.peer.connection.borrow();
        self.charge.resize(connection.held())?;
        if connection.is_idle() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }
}
