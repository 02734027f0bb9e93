//! Puts the packets of both tracks on one timeline.

use super::{Batch, Kind, Layers, SyncPoint};
use crate::{MILLISECOND, Micros, SECOND, rescale};

/// A track whose clock is this far from the stream's has jumped.
const MAX_STRAY: Micros = 10 * SECOND;
/// So has one that steps back further than a repaired packet does.
const MAX_STEP_BACK: Micros = 2 * SECOND;
/// How far one video frame may be moved to bring the tracks in sync.
const MAX_SLEW: Micros = 2 * MILLISECOND;

#[derive(Clone, Copy)]
struct TrackClock {
    timestamp: u32,
    ticks: i64,
    shift: Micros,
    sync: Option<SyncPoint>,
}

/// A track begins at its arrival. Once sender reports say when each was captured, video is eased toward the audio.
pub struct Clock {
    /// The greatest time so far, and when its packet arrived.
    newest: (Micros, Option<Micros>),
    /// That of the audio, and one for each layer.
    clocks: [Option<TrackClock>; 1 + Layers::MAX],
}

impl Clock {
    pub fn new(start: Micros) -> Self {
        Self { newest: (start, None), clocks: [None; _] }
    }

    pub fn has_video(&self) -> bool {
        self.clocks[Kind::Video as usize..].iter().any(Option::is_some)
    }

    /// The time of the batch's first packet.
    pub fn time_of(&mut self, batch: &Batch, arrival: Micros) -> Micros {
        // A layer that has paused begins anew.
        (0..Layers::MAX).filter(|layer| !batch.layers.has(*layer)).for_each(|layer| self.clocks[1 + layer] = None);
        let newest = self.newest.0;
        let now = self.newest.0 + arrival - *self.newest.1.get_or_insert(arrival);
        // Padding has no time of its own.
        let Some(timestamp) = batch.packets().find(|packet| !packet.payload.is_empty()).map(|packet| packet.timestamp)
        else {
            return self.clocks[batch.kind as usize + batch.layer].map_or(now, |clock| clock.time(batch.kind).max(0));
        };
        let audio = self.clocks[Kind::Audio as usize].and_then(|audio| audio.capture_delay(Kind::Audio));
        let clock = self.clocks[batch.kind as usize + batch.layer].get_or_insert(TrackClock {
            timestamp,
            ticks: 0,
            shift: now,
            sync: None,
        });
        let step = timestamp.wrapping_sub(clock.timestamp) as i32;
        let before = clock.time(batch.kind);
        clock.timestamp = timestamp;
        clock.ticks += i64::from(step);
        clock.sync = batch.sync;
        // Packets that were held up, by the path or by this node, are late and then early, but have not jumped.
        let plausible = (newest - MAX_STRAY).max(before - MAX_STEP_BACK)..=now + MAX_STRAY;
        if !plausible.contains(&clock.time(batch.kind)) {
            clock.shift += now - clock.time(batch.kind);
        } else if let Some((audio, video)) = audio.zip(clock.capture_delay(Kind::Video))
            && batch.kind == Kind::Video
            && step > 0
            && (audio - video).abs() < SECOND
        {
            clock.shift += (audio - video).clamp(-MAX_SLEW, MAX_SLEW);
        }
        let time = clock.time(batch.kind).max(0);
        if time > newest {
            self.newest = (time, Some(arrival));
        }
        time
    }
}

impl TrackClock {
    fn time(self, kind: Kind) -> Micros {
        self.shift + rescale(self.ticks, kind.clock_rate().into(), SECOND)
    }

    /// The timeline, less the publisher's wall clock. Tracks are in sync when theirs are equal.
    fn capture_delay(self, kind: Kind) -> Option<Micros> {
        Some(self.time(kind) - rescale((self.sync?.at(self.timestamp, kind).ntp >> 8) as i64, 1 << 24, SECOND))
    }
}
