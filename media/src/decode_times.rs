//! Finds the decode times of pictures that come with only the times at which they are shown, as in RTP.

use std::{cmp::Reverse, collections::BinaryHeap};

use crate::{MILLISECOND, Micros, SECOND};

/// No encoder holds back more pictures than this.
const MAX_DEPTH: usize = 8;
/// Between the first pictures, which are decoded before any is shown.
const LEAD_STEP: Micros = 20 * MILLISECOND;

/// The nth picture to be decoded is decoded when the one that is `depth` before the nth to be shown is shown.
#[derive(Default)]
pub(crate) struct DecodeTimes {
    depth: usize,
    waiting: BinaryHeap<Reverse<Micros>>,
    last: Option<Micros>,
    /// When the first picture is shown, which in an open GOP is not the first to come.
    start: Option<Micros>,
}

impl DecodeTimes {
    /// The first few pictures' times show how far they are reordered, which is at least as far as their headers say.
    pub fn for_pictures(times: &[Micros], stated: usize) -> Self {
        let overtaken = |index: usize| times[..index].iter().filter(|earlier| **earlier > times[index]).count();
        let depth = (0..times.len()).map(overtaken).fold(stated, usize::max).min(MAX_DEPTH);
        Self { depth, start: times.iter().min().copied(), ..Self::default() }
    }

    /// Takes the pictures in the order in which they come.
    pub fn place(&mut self, shown: Micros) -> Micros {
        if self.last.is_some_and(|last| shown < last - SECOND) {
            *self = Self { depth: self.depth, ..Self::default() };
        } else if self.last.is_some_and(|last| shown < last) {
            self.depth = MAX_DEPTH.min(self.depth + 1);
        }
        self.waiting.push(Reverse(shown));
        let earliest = self.waiting.peek().map_or(shown, |earliest| earliest.0);
        let missing = self.depth + 1 - self.waiting.len();
        if missing == 0 {
            self.waiting.pop();
            self.start = None;
        }
        let time = self.start.map_or(earliest, |start| start.min(earliest)) - LEAD_STEP * missing as Micros;
        *self.last.insert(self.last.map_or(time, |last| time.max(last + 1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode_times(numbers: &[Micros], probed: usize) -> Vec<(Micros, Micros)> {
        let shown: Vec<_> = numbers.iter().map(|number| number * 40 * MILLISECOND).collect();
        let mut times = DecodeTimes::for_pictures(&shown[..probed], 0);
        shown.iter().map(|shown| (times.place(*shown), *shown)).collect()
    }

    #[test]
    fn decode_times_rise_and_come_before_the_showing() {
        assert!(decode_times(&[5, 6, 7, 100, 0, 1], 3).iter().all(|(decoded, shown)| decoded == shown));
        let pyramid = [0, 4, 2, 1, 3, 8, 6, 5, 7, 12, 10, 9, 11, 16, 14, 13, 15];
        // Reordering that begins after the first pictures is learned on the way.
        for (probed, settled) in [(5, 0), (1, 9)] {
            let times = decode_times(&pyramid, probed);
            assert!(times.windows(2).all(|pair| pair[0].0 < pair[1].0), "{times:?}");
            assert!(times[settled..].iter().all(|(decoded, shown)| decoded <= shown), "{times:?}");
        }
    }
}
