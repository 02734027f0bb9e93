//! How many bits a second each track takes.

use std::{borrow::Borrow, collections::BTreeMap};

use crate::{Frame, Micros, SECOND};

/// Long enough for a few GOPs.
const MEASURED: Micros = 6 * SECOND;
/// Less than this would be mostly one keyframe.
const LEAST: Micros = SECOND / 2;
/// A broken stream's clock may stand still.
const MAX_FRAMES: usize = 4096;

#[derive(Debug, Clone, Default)]
pub struct Bitrates(BTreeMap<u8, Tally>);

#[derive(Debug, Clone)]
struct Tally {
    bytes: u64,
    from: Micros,
    to: Micros,
}

impl Bitrates {
    /// Takes only the first few seconds of `frames`, which may run forwards or backwards.
    pub fn measure(frames: impl Iterator<Item = impl Borrow<Frame>>) -> Self {
        let mut tallies = BTreeMap::new();
        let mut origin = None;
        for frame in frames.take(MAX_FRAMES) {
            let &Frame { track, dts: time, duration, ref data, .. } = frame.borrow();
            if time.abs_diff(*origin.get_or_insert(time)) >= MEASURED as u64 {
                break;
            }
            let tally = tallies.entry(track).or_insert(Tally { bytes: 0, from: time, to: time });
            tally.bytes += data.len() as u64;
            tally.from = tally.from.min(time);
            tally.to = tally.to.max(time.saturating_add(duration.min(MEASURED)));
        }
        Self(tallies)
    }

    /// `None` while too little of the track has been seen.
    pub fn of(&self, track: u8) -> Option<u64> {
        let tally = self.0.get(&track).filter(|tally| tally.to - tally.from >= LEAST)?;
        Some(tally.bytes * 8 * SECOND as u64 / (tally.to - tally.from) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_track_is_measured_over_a_few_seconds_from_either_end() {
        let frame = |track, index, bytes| {
            let data = vec![0; bytes].into();
            Frame { track, dts: index * SECOND / 10, duration: SECOND / 10, data, ..Frame::default() }
        };
        let both = |index| [frame(0, index, if index < 100 { 1000 } else { 3000 }), frame(1, index, 50)];
        let frames: Vec<_> = [frame(2, 0, 9)].into_iter().chain((0..200).flat_map(both)).collect();
        let first = Bitrates::measure(frames.iter());
        let last = Bitrates::measure(frames.iter().rev());
        assert_eq!([0, 1, 2, 3].map(|track| first.of(track)), [Some(80_000), Some(4000), None, None]);
        assert_eq!(last.of(0), Some(240_000));
    }
}
