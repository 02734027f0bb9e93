use super::{CHUNK_BYTES, Format, Input, read_at};
use crate::{
    Demuxer, MediaError, Micros, TrackAssembler,
    ts::{self, PACKET_SIZE, TsDemuxer},
};

const PROBE_PACKETS: u64 = (CHUNK_BYTES / PACKET_SIZE) as u64;

/// A transport stream has no index, so places are found by bisection.
pub(super) struct Packets {
    demuxer: TsDemuxer,
    count: u64,
    first: Micros,
    last: Micros,
    at: u64,
}

fn probe(input: &mut dyn Input, packet: u64) -> Result<Option<(Micros, Micros)>, MediaError> {
    Ok(ts::span(&read_at(input, packet * PACKET_SIZE as u64, CHUNK_BYTES)?))
}

impl Packets {
    pub fn scan(input: &mut dyn Input, length: u64) -> Result<Self, MediaError> {
        let count = length / PACKET_SIZE as u64;
        let (first, _) = probe(input, 0)?.ok_or(MediaError::NotA("MPEG-TS with timestamps"))?;
        let last = probe(input, count.saturating_sub(4 * PROBE_PACKETS))?
            .max(probe(input, count.saturating_sub(PROBE_PACKETS))?);
        let last = first + last.map_or(0, |(_, last)| ts::elapsed(first, last));
        Ok(Self { demuxer: TsDemuxer::default(), count, first, last, at: 0 })
    }
}

impl Format for Packets {
    fn go_before(&mut self, input: &mut dyn Input, time: Micros) -> Result<(), MediaError> {
        let mut low = 0;
        let mut high = self.count;
        while high - low > PROBE_PACKETS / 16 {
            let middle = low.midpoint(high);
            let is_before =
                probe(input, middle)?.is_some_and(|(found, _)| self.first + ts::elapsed(self.first, found) < time);
            *(if is_before { &mut low } else { &mut high }) = middle;
        }
        self.at = low * PACKET_SIZE as u64;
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

    fn near_end(&self) -> Micros {
        self.last
    }
}
