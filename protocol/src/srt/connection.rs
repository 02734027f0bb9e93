//! One end of a connection after its handshake: frames go in and come out, and MPEG-TS lies between.

use std::{
    mem,
    time::{Duration, Instant},
};

use weir_media::{
    Demuxer, MediaError, Micros, SECOND, Sample, TrackAssembler, Tracks,
    ts::{ContinuousMuxer, PACKET_SIZE, TsDemuxer},
};

use super::{
    Rejection,
    handshake::{Handshake, Latencies, MTU},
    keys::Keys,
    packet::{Envelope, Kind, Packet, control, first_sequence},
    receiver::Receiver,
    sender::Sender,
};
use crate::Datagrams;

/// The headers of IP, UDP and SRT, as SRT counts them against the MTU.
const OVERHEAD_BYTES: u32 = 44;
const TICK: Duration = Duration::from_millis(250);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// That of libsrt, which gives up on this end after as long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// The other end said so.
    Shutdown,
    Silent,
    /// The other end answers, but takes no more.
    Stalled,
}

/// In packets, for whichever direction carries the media.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Statistics {
    /// Unset until it has been measured.
    pub round_trip: Option<Duration>,
    /// They did not arrive the first time.
    pub lost: u64,
    pub resent: u64,
    /// They were given up.
    pub dropped: u64,
}

/// What the handshake has settled.
pub(super) struct Terms {
    /// The time of timestamp 0.
    pub started: Instant,
    pub latencies: Latencies,
    pub keys: Option<Keys>,
    pub max_stall: Duration,
}

pub struct Connection {
    envelope: Envelope,
    latencies: Latencies,
    max_stall: Duration,
    sender: Sender,
    receiver: Receiver,
    statistics: Statistics,
    /// A listener's last handshake, which is sent again if the caller repeats its own.
    response: Option<Vec<u8>>,
    is_accepted: bool,
    owes_response: bool,
    key_response: Option<Vec<u8>>,
    last_heard: Instant,
    last_sent: Instant,
    tick_due: Instant,
    end: Option<End>,
    muxer: ContinuousMuxer,
    /// That of the latest frame that was written.
    written_time: Option<Micros>,
    demuxer: TsDemuxer,
}

impl Connection {
    pub(super) fn new(
        peer: &Handshake,
        terms: Terms,
        response: Option<Vec<u8>>,
        now: Instant,
    ) -> Result<Self, Rejection> {
        let Terms { started, latencies, keys, max_stall } = terms;
        let payload_size = peer.mtu.min(MTU).saturating_sub(OVERHEAD_BYTES) as usize / PACKET_SIZE * PACKET_SIZE;
        if payload_size == 0 {
            return Err(Rejection::ROGUE);
        }
        let first = first_sequence(peer.first_sequence);
        Ok(Self {
            envelope: Envelope { destination: peer.socket_id, started },
            latencies,
            max_stall,
            sender: Sender::new(first, payload_size, peer.window, latencies.sending, keys.clone(), now),
            receiver: Receiver::new(first, latencies.receiving, keys, now),
            statistics: Statistics::default(),
            is_accepted: response.is_none(),
            response,
            owes_response: false,
            key_response: None,
            last_heard: now,
            last_sent: now,
            tick_due: now + TICK,
            end: None,
            muxer: ContinuousMuxer::default(),
            written_time: None,
            demuxer: TsDemuxer::default(),
        })
    }

    /// Lets the caller in.
    pub fn accept(&mut self, now: Instant) {
        if !mem::replace(&mut self.is_accepted, true) {
            self.owes_response = true;
            self.last_heard = now;
        }
    }

    pub fn is_accepted(&self) -> bool {
        self.is_accepted
    }

    /// How long this end waits for a lost packet.
    pub fn receiving_latency(&self) -> Duration {
        self.latencies.receiving
    }

    /// How long the other end holds packets before it plays them.
    pub fn sending_latency(&self) -> Duration {
        self.latencies.sending
    }

    pub fn statistics(&self) -> Statistics {
        let round_trip = self.receiver.round_trip.map(|measured| measured.time).or(self.sender.round_trip);
        Statistics { round_trip, ..self.statistics }
    }

    /// There may still be input to read.
    pub fn end(&self) -> Option<End> {
        self.end
    }

    /// The bytes of media that it keeps.
    pub fn held(&self) -> usize {
        self.sender.held() + self.receiver.held() + self.demuxer.held()
    }

    /// Call [`Connection::transmit`] after a batch of these.
    pub fn receive(&mut self, datagram: &[u8], now: Instant) {
        let is_open = self.is_accepted && self.end.is_none() && datagram.len() <= MTU as usize;
        let Some(Packet { kind, body, .. }) = Packet::parse(datagram).filter(|_| is_open) else { return };
        self.last_heard = now;
        match kind {
            Kind::Data { sequence, key, is_resent } => {
                self.statistics.resent += u64::from(is_resent);
                self.receiver.receive(sequence, key, body, now, &mut self.statistics);
            }
            Kind::Control { kind, info } => match kind {
                control::HANDSHAKE => self.owes_response = true,
                control::ACK => self.sender.read_ack(info, body),
                control::NAK => self.sender.read_nak(body, now, &mut self.statistics),
                control::ACKACK => self.receiver.read_ackack(info, now),
                control::KEY_REQUEST if self.receiver.keys.as_mut().is_some_and(|keys| keys.update(body).is_ok()) => {
                    self.key_response = Some(body.into());
                }
                control::KEY_RESPONSE => self.sender.read_key_response(body),
                control::SHUTDOWN => self.finish(End::Shutdown),
                _ => {}
            },
        }
    }

    /// Takes this program of what comes in, and not the first.
    pub fn choose_program(&mut self, number: Option<u16>) {
        self.demuxer.choose_program(number);
    }

    pub fn has_input(&self) -> bool {
        self.receiver.has_input()
    }

    /// Puts the frames that have arrived in `assembler`. After a loss, video goes on at its next keyframe.
    pub fn read(&mut self, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        for (index, run) in self.receiver.runs.iter().enumerate() {
            if index > 0 {
                self.demuxer.lose(assembler);
            }
            self.demuxer.push(run, assembler)?;
        }
        self.receiver.clear_input();
        Ok(())
    }

    /// For an end that only sends.
    pub fn discard_input(&mut self) {
        self.receiver.clear_input();
    }

    /// The frames from here on are of these tracks.
    pub fn describe(&mut self, tracks: Tracks) {
        self.muxer.set_tracks(tracks);
    }

    /// `packets` is the frame in [`TS_PACKETS`](super::TS_PACKETS). Write more only while [`Connection::is_idle`].
    /// Returns how many bytes that adds to the stream, with its tables.
    pub fn write(&mut self, sample: &Sample, packets: &[u8]) -> usize {
        let time = sample.frame.dts;
        let step = self.written_time.map_or(0, |written| (time - written).clamp(0, SECOND));
        self.written_time = self.written_time.max(Some(time));
        self.sender.unsent_duration += Duration::from_micros(step as u64);
        let before = self.sender.unsent.len();
        self.muxer.write_packets(sample, packets, &mut self.sender.unsent);
        self.sender.unsent.len() - before
    }

    /// Whether all that was written has been sent once.
    pub fn is_idle(&self) -> bool {
        self.sender.is_idle()
    }

    /// Whether all that was written has arrived.
    pub fn is_acknowledged(&self) -> bool {
        self.sender.is_acknowledged()
    }

    /// When [`Connection::transmit`] is due, unless something is received or written before.
    pub fn deadline(&self) -> Instant {
        [self.sender.deadline(), self.receiver.deadline()].into_iter().flatten().fold(self.tick_due, Instant::min)
    }

    /// Runs the timers, and adds to `out` what there is to send.
    pub fn transmit(&mut self, now: Instant, out: &mut Datagrams) {
        let is_tick = now >= self.tick_due;
        if is_tick {
            self.tick_due = now + TICK;
        }
        if !self.is_accepted || self.end.is_some() {
            return;
        }
        let envelope = self.envelope;
        let before = out.len();
        if let Some(response) = self.response.as_ref().filter(|_| mem::take(&mut self.owes_response)) {
            out.push(&envelope.control(control::HANDSHAKE, 0, response, now));
        }
        if let Some(message) = self.key_response.take() {
            out.push(&envelope.control(control::KEY_RESPONSE, 0, &message, now));
        }
        if is_tick {
            self.sender.tick(envelope, now, &mut self.statistics, out);
        }
        self.receiver.transmit(envelope, now, &mut self.statistics, out);
        self.sender.transmit(envelope, now, &mut self.statistics, out);
        if out.len() == before && now >= self.last_sent + KEEPALIVE_INTERVAL {
            out.push(&envelope.control(control::KEEPALIVE, 0, &[], now));
        }
        if out.len() > before {
            self.last_sent = now;
        }
        if now >= self.last_heard + IDLE_TIMEOUT {
            self.finish(End::Silent);
        } else if self.sender.blocked_since.is_some_and(|since| now >= since + self.max_stall) {
            self.finish(End::Stalled);
        }
    }

    /// Adds the datagrams that end the connection. Nothing answers them, so there are several.
    pub fn shutdown(&self, now: Instant, out: &mut Datagrams) {
        let datagram = self.envelope.control(control::SHUTDOWN, 0, &[], now);
        (0..3).filter(|_| self.end != Some(End::Shutdown)).for_each(|_| out.push(&datagram));
    }

    fn finish(&mut self, end: End) {
        self.end = Some(end);
        self.receiver.release(&mut self.statistics, |_| true);
    }
}
