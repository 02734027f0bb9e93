use std::sync::Arc;

use super::{CHUNK_BYTES, Format, Input, read_at};
use crate::{
    Demuxer, MediaError, Micros, SECOND, TrackAssembler,
    matroska::{MatroskaDemuxer, ebml},
};

/// Found by walking the file, since a browser's recording has no index.
#[derive(Clone)]
pub(super) struct Clusters {
    demuxer: MatroskaDemuxer,
    /// The time and place of about one cluster a second.
    starts: Arc<[(Micros, u64)]>,
    at: u64,
}

impl Clusters {
    pub fn scan(input: &mut dyn Input, length: u64, assembler: &mut TrackAssembler) -> Result<Self, MediaError> {
        let mut demuxer = MatroskaDemuxer::default();
        let mut starts = Vec::<(Micros, u64)>::new();
        let mut at = 0;
        let mut cluster = (0, None);
        while at < length {
            let bytes = read_at(input, at, 20)?;
            let mut content = &bytes[..];
            let Ok((id, size)) = ebml::read_header(&mut content) else { break };
            let inside = at + (bytes.len() - content.len()) as u64;
            let end = size.map(|size| inside + size);
            at = match (id, end) {
                (ebml::SEGMENT, _) => inside,
                (ebml::CLUSTER, _) => {
                    cluster = (at, end);
                    inside
                }
                (ebml::TIMESTAMP, Some(end)) => {
                    let ticks = ebml::unsigned(content.get(..(end - inside) as usize).unwrap_or_default());
                    let time = demuxer.time_of(ticks.min(1 << 60) as i64);
                    if starts.last().is_none_or(|(last, _)| time >= last + SECOND) {
                        starts.push((time, cluster.0));
                    }
                    cluster.1.unwrap_or(end).max(end)
                }
                (ebml::HEADER | ebml::INFO | ebml::TRACKS, Some(end)) if starts.is_empty() => {
                    demuxer.push(&read_at(input, at, (end - at) as usize)?, assembler)?;
                    end
                }
                (_, end) => end.unwrap_or(length),
            };
        }
        Ok(Self { demuxer, at: starts.first().map_or(length, |(_, at)| *at), starts: starts.into() })
    }
}

impl Format for Clusters {
    fn go_before(&mut self, _: &mut dyn Input, time: Micros) -> Result<(), MediaError> {
        let index = self.starts.partition_point(|(start, _)| *start <= time).saturating_sub(1);
        self.at = self.starts.get(index).map_or(self.at, |(_, at)| *at);
        self.demuxer.skip();
        Ok(())
    }

    fn advance(&mut self, input: &mut dyn Input, assembler: &mut TrackAssembler) -> Result<bool, MediaError> {
        let chunk = read_at(input, self.at, CHUNK_BYTES)?;
        self.at += chunk.len() as u64;
        self.demuxer.push(&chunk, assembler).map(|()| !chunk.is_empty())
    }

    fn fork(&self) -> Box<dyn Format> {
        Box::new(self.clone())
    }

    fn index_bytes(&self) -> usize {
        size_of_val(&self.starts[..])
    }

    fn near_end(&self) -> Micros {
        self.starts.last().map_or(0, |(time, _)| *time)
    }
}
