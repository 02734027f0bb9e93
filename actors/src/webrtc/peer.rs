//! One peer's connection: its path, its encryption, and whether it is still there.

use std::{
    pin::Pin,
    time::{Duration, Instant},
};

use tokio::time::{Sleep, sleep_until};
use weir_protocol::webrtc::{Plain, Secure, sdp::Agreement};

use super::{
    Failure,
    port::{Arrival, Path, Seat},
};

/// How long a peer has to answer an offer, then to connect, and then to be silent. Peers check their path every few seconds.
pub(super) const PATIENCE: Duration = Duration::from_secs(15);

pub(super) struct Peer {
    pub secure: Secure,
    seat: Seat,
    path: Option<Path>,
    gives_up_at: Instant,
    timer: Pin<Box<Sleep>>,
}

impl Peer {
    pub fn new(seat: Seat, agreement: &Agreement) -> Self {
        let secure = Secure::new(&seat.port.identity, agreement);
        let gives_up_at = Instant::now() + PATIENCE;
        Self { secure, seat, path: None, gives_up_at, timer: Box::pin(sleep_until(gives_up_at.into())) }
    }

    /// Returns what the peer sent, and when it arrived. Safe to cancel.
    pub async fn receive(&mut self) -> Result<(Plain, Instant), Failure> {
        loop {
            let arrival = tokio::select! {
                biased;
                Some(arrival) = self.seat.inbox.recv() => Some(arrival),
                () = &mut self.timer => None,
            };
            let is_routine = arrival.is_some() && self.secure.is_connected();
            let received = match arrival {
                Some(arrival) => self.take(arrival),
                None => self.tick(Instant::now()).map(|()| None),
            };
            self.send_now();
            if !is_routine {
                let deadline =
                    self.secure.deadline().map_or(self.gives_up_at, |deadline| deadline.min(self.gives_up_at));
                self.timer.as_mut().reset(deadline.into());
            }
            if let Some(received) = received? {
                return Ok(received);
            }
        }
    }

    pub async fn flush(&mut self) {
        if let Some(path) = self.path {
            self.seat.port.send_all(path, &self.secure.take_datagrams()).await;
        }
    }

    fn take(&mut self, arrival: Arrival) -> Result<Option<(Plain, Instant)>, Failure> {
        let received = match arrival {
            Arrival::Checked { path, is_nomination } => {
                self.path = self.path.filter(|_| !is_nomination).or(Some(path));
                self.secure.path_found(Instant::now())?;
                None
            }
            Arrival::Datagram { path, data, at } => {
                let plain = self.secure.read(&data, at)?;
                // A peer changes paths by using another. Once there are keys, only what decrypts is believed.
                if plain.is_none() && self.secure.is_connected() {
                    return Ok(None);
                }
                self.path = Some(path);
                plain.map(|plain| (plain, at))
            }
        };
        if self.secure.is_connected() {
            self.gives_up_at = Instant::now() + PATIENCE;
        }
        Ok(received)
    }

    fn tick(&mut self, now: Instant) -> Result<(), Failure> {
        if now >= self.gives_up_at {
            return Err(if self.secure.is_connected() { Failure::Silent } else { Failure::NeverConnected });
        }
        Ok(self.secure.tick(now)?)
    }

    fn send_now(&mut self) {
        let Some(path) = self.path else { return };
        self.secure.take_datagrams().runs(1).for_each(|(datagram, _)| self.seat.port.send(path, datagram));
    }
}

impl Drop for Peer {
    /// Tells the peer at once, rather than leave it to its own timeout.
    fn drop(&mut self) {
        self.secure.close(Instant::now());
        self.send_now();
    }
}
