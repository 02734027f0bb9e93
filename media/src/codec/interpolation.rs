//! Times for pictures that came without one, since a container need not state each.

use super::{
    parsed::{Parsed, Time},
    slice::{Order, Slice},
};
use crate::{MILLISECOND, Micros, SECOND, rescale};

/// MPEG-TS must state a time every 0.7 s.
const MAX_UNTIMED: usize = 128;

#[derive(Clone)]
pub(super) struct Interpolator {
    /// By how much the order count grows with each frame.
    counts_per_frame: i64,
    untimed: Vec<(Parsed, Slice)>,
    pub bytes: usize,
    last: Option<(Time, Option<Order>)>,
    /// The last known time between frames, as a span and the number of frames in it.
    step: (Micros, i64),
    idr_offset: Micros,
}

impl Interpolator {
    pub fn new(counts_per_frame: i64) -> Self {
        Self { counts_per_frame, untimed: Vec::new(), bytes: 0, last: None, step: (40 * MILLISECOND, 1), idr_offset: 0 }
    }

    pub fn last_dts(&self) -> Option<Micros> {
        self.last.map(|(time, _)| time.dts)
    }

    /// Frames without a time wait for the next that has one, and are spread evenly before it.
    pub fn push(&mut self, mut frame: Parsed, slice: Slice, time: Option<Time>, out: &mut Vec<Parsed>) {
        let Some(time) = time else {
            self.bytes += frame.data.len();
            self.untimed.push((frame, slice));
            if self.untimed.len() == MAX_UNTIMED || self.bytes > crate::MAX_UNIT_BYTES / 2 {
                self.flush(out);
            }
            return;
        };
        let frames = self.untimed.len() as i64 + 1;
        if let Some(span) =
            self.last_dts().map(|last| time.dts - last).filter(|span| (frames..=frames * SECOND).contains(span))
        {
            self.step = (span, frames);
        }
        self.flush(out);
        self.last = Some((time, slice.order));
        if slice.is_idr {
            self.idr_offset = time.cts_offset;
        }
        frame.time = time;
        out.push(frame);
    }

    pub fn flush(&mut self, out: &mut Vec<Parsed>) {
        let (span, frames) = self.step;
        let first = self.last_dts();
        self.bytes = 0;
        for (index, (mut frame, slice)) in (1..).zip(self.untimed.drain(..)) {
            let (Some(first), Some((last, last_order))) = (first, self.last) else {
                // It cannot be placed, but what it says of the track holds for the next.
                frame.data.clear();
                out.push(frame);
                continue;
            };
            let dts = first + rescale(span, frames, index);
            let by_order = slice.order.zip(last_order).map(|(order, before)| {
                let unused = 32 - order.bits;
                let counts = (order.count.wrapping_sub(before.count) << unused) as i32 >> unused;
                last.dts + last.cts_offset + rescale(span, frames * self.counts_per_frame, counts.into()) - dts
            });
            let cts_offset = match by_order {
                _ if slice.is_idr => self.idr_offset,
                Some(offset) if offset > -2 * MILLISECOND => offset.max(0),
                _ => last.cts_offset,
            };
            frame.time = Time { dts, cts_offset };
            self.last = Some((frame.time, slice.order));
            out.push(frame);
        }
    }

    /// The stream goes on somewhere else.
    pub fn forget(&mut self, out: &mut Vec<Parsed>) {
        self.flush(out);
        self.last = None;
    }
}
