//! Puts the packets of both tracks on one timeline.

use super::{Batch, Kind, SyncPoint};
use crate::{MILLISECOND, Micros, SECOND, rescale};

/// A track whose clock is this far from its arrival has jumped.
const MAX_STRAY: Micros = 10 * SECOND;
/// How far one video frame may be moved to bring the tracks in sync.
const MAX_SLEW: Micros = 2 * MILLISECOND;

#[derive(Clone, Copy)]
struct Lane {
    timestamp: u32,
    ticks: i64,
    shift: Micros,
    sync: Option<SyncPoint>,
}

/// A track begins at its arrival. Once sender reports say when each was captured, video is eased toward the audio.
pub struct Clock {
    start: Micros,
    first_arrival: Option<Micros>,
    /// By kind.
    lanes: [Option<Lane>; 2],
}

impl Clock {
    pub fn new(start: Micros) -> Self {
        Self { start, first_arrival: None, lanes: [None; 2] }
    }

    pub fn has_video(&self) -> bool {
        self.lanes[Kind::Video as usize].is_some()
    }

    /// The time of the batch's first packet.
    pub fn time_of(&mut self, batch: &Batch, arrival: Micros) -> Micros {
        let now = self.start + arrival - *self.first_arrival.get_or_insert(arrival);
        // Padding has no time of its own.
        let Some(timestamp) = batch.packets().find(|packet| !packet.payload.is_empty()).map(|packet| packet.timestamp)
        else {
            return self.lanes[batch.kind as usize].map_or(now, |lane| lane.time(batch.kind).max(0));
        };
        let audio = self.lanes[Kind::Audio as usize].and_then(|audio| audio.capture_delay(Kind::Audio));
        let lane = self.lanes[batch.kind as usize].get_or_insert(Lane { timestamp, ticks: 0, shift: now, sync: None });
        let step = timestamp.wrapping_sub(lane.timestamp) as i32;
        (lane.timestamp, lane.ticks, lane.sync) = (timestamp, lane.ticks + i64::from(step), batch.sync);
        if (lane.time(batch.kind) - now).abs() > MAX_STRAY {
            lane.shift += now - lane.time(batch.kind);
        } else if let Some((audio, video)) = audio.zip(lane.capture_delay(Kind::Video))
            && batch.kind == Kind::Video
            && step > 0
            && (audio - video).abs() < SECOND
        {
            lane.shift += (audio - video).clamp(-MAX_SLEW, MAX_SLEW);
        }
        lane.time(batch.kind).max(0)
    }
}

impl Lane {
    fn time(self, kind: Kind) -> Micros {
        self.shift + rescale(self.ticks, kind.clock_rate().into(), SECOND)
    }

    /// The timeline, less the publisher's wall clock. Tracks are in sync when theirs are equal.
    fn capture_delay(self, kind: Kind) -> Option<Micros> {
        Some(self.time(kind) - rescale((self.sync?.at(self.timestamp, kind).ntp >> 8) as i64, 1 << 24, SECOND))
    }
}
