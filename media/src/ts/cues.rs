//! Reads the SCTE-35 of a program.

use std::collections::BTreeMap;

use super::{PACKET_SIZE, TICKS_PER_SECOND, micros, tables::Table, ticks_between};
use crate::{Frame, TrackAssembler, timed::scte35};

/// A cue that is further from its splice point has the time of some other clock, and counts at once.
const AHEAD: std::ops::Range<i64> = -10 * TICKS_PER_SECOND as i64..600 * TICKS_PER_SECOND as i64;
const MAX_WAITING: usize = 16;

#[derive(Clone, Default)]
pub(super) struct CueReader {
    tables: BTreeMap<u8, Table>,
    /// A section has no time of its own, so one that comes before any frame waits for that.
    waiting: Vec<(u8, Vec<u8>)>,
}

impl CueReader {
    pub fn read(&mut self, track: u8, packet: &[u8; PACKET_SIZE]) {
        let section = self.tables.entry(track).or_default().read_section(packet);
        self.waiting
            .extend(section.filter(|_| self.waiting.len() < MAX_WAITING).map(|section| (track, section.into())));
    }

    /// `now` is the program's last timestamp.
    pub fn pass_on(&mut self, now: i64, assembler: &mut TrackAssembler) {
        for (track, section) in self.waiting.drain(..) {
            let Some(splice) = scte35::read(&section) else {
                assembler.note("a cue is left out: it is not SCTE-35".into());
                continue;
            };
            let ahead =
                splice.ticks.map(|ticks| ticks_between(now as u64, ticks)).filter(|ahead| AHEAD.contains(ahead));
            let (dts, shown) = (micros(now), micros(now + ahead.unwrap_or(0)));
            assembler.add_timed(Frame {
                track,
                dts,
                cts_offset: shown - dts,
                data: section.into(),
                ..Frame::default()
            });
        }
    }
}
