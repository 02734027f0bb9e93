//! From frames to datagrams, at a pace that a receiver's buffer can take.

use std::time::{Duration, Instant};

use weir_media::{
    Micros, SECOND, Sample, Tracks,
    ts::{ContinuousMuxer, PACKET_SIZE, TICKS_PER_SECOND},
};

use super::{Address, RTP_VERSION};

const MPEG_TS_PAYLOAD: u8 = 33;
/// A keyframe, or the backlog at the start, goes out this many times as fast as the stream does on average.
const SPEED: f64 = 3.0;
/// In bytes a second.
const LEAST_RATE: f64 = 1e6;
/// Timers are coarse, so what is due within this may go at once.
const BURST: Duration = Duration::from_millis(4);
/// The average is over about this much of the stream.
const MEMORY: Micros = 2 * SECOND;

pub struct Sender {
    muxer: ContinuousMuxer,
    unsent: Vec<u8>,
    /// Where in `unsent` the next datagram begins.
    at: usize,
    payload_bytes: usize,
    /// For RTP: the SSRC, and the next sequence number.
    rtp: Option<(u32, u16)>,
    started: Instant,
    due: Instant,
    /// Of the latest frame.
    time: Option<Micros>,
    /// In bytes a second.
    average: f64,
}

impl Sender {
    pub fn new(address: &Address, random: u64, now: Instant) -> Self {
        Self {
            muxer: ContinuousMuxer::default(),
            unsent: Vec::new(),
            at: 0,
            payload_bytes: address.packets * PACKET_SIZE,
            rtp: address.is_rtp.then_some(((random >> 32) as u32, random as u16)),
            started: now,
            due: now,
            time: None,
            average: 0.0,
        }
    }

    /// The frames from here on are of these tracks.
    pub fn describe(&mut self, tracks: Tracks) {
        self.muxer.set_tracks(tracks);
    }

    /// As [`srt::Connection::write`](crate::srt::Connection::write).
    pub fn write(&mut self, sample: &Sample, packets: &[u8]) -> usize {
        self.unsent.drain(..std::mem::take(&mut self.at));
        let before = self.unsent.len();
        self.muxer.write_packets(sample, packets, &mut self.unsent);
        let added = self.unsent.len() - before;
        let step = self.time.map_or(0, |time| (sample.frame.dts - time).clamp(0, MEMORY));
        self.time = self.time.max(Some(sample.frame.dts));
        self.average += (added as f64 * SECOND as f64 - self.average * step as f64) / MEMORY as f64;
        added
    }

    /// When the next datagram is due. `None` if all has been sent.
    pub fn deadline(&self) -> Option<Instant> {
        (self.at < self.unsent.len()).then_some(self.due)
    }

    /// The next datagram, if it is due.
    pub fn transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.deadline().filter(|due| *due <= now + BURST)?;
        let payload = self.unsent[self.at..].chunks(self.payload_bytes).next()?;
        self.at += payload.len();
        let rate = (SPEED * self.average).max(LEAST_RATE);
        self.due = self.due.max(now) + Duration::from_secs_f64(payload.len() as f64 / rate);
        let Some((ssrc, sequence)) = &mut self.rtp else { return Some(payload.into()) };
        let time = ((now - self.started).as_micros() as u64 * TICKS_PER_SECOND / SECOND as u64) as u32;
        let [high, low] = std::mem::replace(sequence, sequence.wrapping_add(1)).to_be_bytes();
        Some(
            [&[RTP_VERSION << 6, MPEG_TS_PAYLOAD, high, low], &time.to_be_bytes(), &ssrc.to_be_bytes(), payload]
                .concat(),
        )
    }
}
