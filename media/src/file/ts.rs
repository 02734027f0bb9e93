use super::{CHUNK_BYTES, Format, Input, read_at};
use crate::{
    Demuxer, MediaError, Micros, TrackAssembler,
    ts::{self, TsDemuxer},
};

const PROBE_BYTES: u64 = CHUNK_BYTES as u64;

/// A transport stream has no index, so places are found by bisection.
#[derive(Clone)]
pub(super) struct Packets {
    demuxer: TsDemuxer,
    length: u64,
    first: Micros,
    last: Micros,
    at: u64,
}

fn probe(input: &mut dyn Input, at: u64) -> Result<Option<(Micros, Micros)>, MediaError> {
    Ok(ts::span(&ts::packets_in(&read_at(input, at, CHUNK_BYTES)?)))
}

impl Packets {
    pub fn scan(input: &mut dyn Input, length: u64) -> Result<Self, MediaError> {
        let (first, _) = probe(input, 0)?.ok_or(MediaError::NotA("MPEG-TS with timestamps"))?;
        let mut last = first;
        for back in [4, 1] {
            let found = probe(input, length.saturating_sub(back * PROBE_BYTES))?;
            last = last.max(first + found.map_or(0, |(_, time)| ts::elapsed(first, time)));
        }
        Ok(Self { demuxer: TsDemuxer::default(), length, first, last, at: 0 })
    }
}

impl Format for Packets {
    fn go_before(&mut self, input: &mut dyn Input, time: Micros) -> Result<(), MediaError> {
        let mut low = 0;
        let mut high = self.length;
        while time > self.first && high - low > PROBE_BYTES / 16 {
            let middle = low.midpoint(high);
            let is_before =
                probe(input, middle)?.is_some_and(|(found, _)| self.first + ts::elapsed(self.first, found) < time);
            *(if is_before { &mut low } else { &mut high }) = middle;
        }
        self.at = low;
        self.demuxer.skip();
        self.demuxer.near(time.max(self.first));
        Ok(())
    }

    fn advance(&mut self, input: &mut dyn Input, assembler: &mut TrackAssembler) -> Result<bool, MediaError> {
        let chunk = read_at(input, self.at, CHUNK_BYTES)?;
        self.at += chunk.len() as u64;
        if chunk.is_empty() {
            return self.demuxer.flush(true, assembler).map(|()| false);
        }
        self.demuxer.push(&chunk, assembler).map(|()| true)
    }

    fn has_steady_clock(&self) -> bool {
        false
    }

    fn fork(&self) -> Box<dyn Format> {
        Box::new(self.clone())
    }

    fn index_bytes(&self) -> usize {
        0
    }

    fn near_end(&self) -> Micros {
        self.last
    }
}
