use bytes::Bytes;

use super::{
    block::Block,
    ebml::{self, child, children, unsigned},
    track_entry,
};
use crate::{
    CodedFrame, Demuxer, Frame, MAX_UNIT_BYTES, MILLISECOND, MediaError, Micros, TrackAssembler, rescale, timed::Markup,
};

/// For video whose headers do not say how far it reorders.
const USUAL_REORDER: u8 = 2;
const USUAL_FRAME: Micros = 33 * MILLISECOND;

#[derive(Clone)]
struct TrackState {
    number: u64,
    /// What each frame begins with, and the file leaves out.
    stripped: Vec<u8>,
    /// The times of frames that are decoded and not shown yet. The container has no decode times of its own.
    unshown: Vec<Micros>,
    markup: Option<Markup>,
}

/// Reads WebM or Matroska as it arrives, whether or not its clusters say how long they are.
#[derive(Clone, Default)]
pub struct MatroskaDemuxer {
    buffer: Vec<u8>,
    /// What is left of an element that is of no use.
    to_skip: u64,
    /// The length of a tick. Unset before the file's header.
    nanoseconds: Option<i64>,
    cluster: i64,
    states: Vec<TrackState>,
}

impl MatroskaDemuxer {
    /// The input goes on at some other cluster.
    pub(crate) fn skip(&mut self) {
        self.buffer = Vec::new();
        self.to_skip = 0;
        self.states.iter_mut().for_each(|state| state.unshown.clear());
    }

    pub(crate) fn time_of(&self, ticks: i64) -> Micros {
        rescale(ticks, 1000, self.nanoseconds.unwrap_or(0))
    }

    fn read_element(&mut self, id: u32, content: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        match id {
            ebml::HEADER => self.nanoseconds = Some(1_000_000),
            ebml::INFO => {
                let scale = child(content, ebml::TIMESTAMP_SCALE).map(|scale| unsigned(scale).min(1 << 40) as i64);
                self.nanoseconds = scale.or(self.nanoseconds);
            }
            ebml::TRACKS => self.read_tracks(content, assembler)?,
            ebml::TIMESTAMP => self.cluster = unsigned(content).min(1 << 60) as i64,
            ebml::SIMPLE_BLOCK => self.read_block(Block::parse(content)?, 0, assembler)?,
            _ => {
                let block = Block::parse(child(content, ebml::BLOCK).ok_or(MediaError::Truncated)?)?;
                let block = Block { is_key: child(content, ebml::REFERENCE_BLOCK).is_none(), ..block };
                let ticks = child(content, ebml::BLOCK_DURATION).map_or(0, unsigned);
                self.read_block(block, self.time_of(ticks.min(1 << 40) as i64), assembler)?;
            }
        }
        Ok(())
    }

    fn read_tracks(&mut self, content: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        self.states.clear();
        for (_, entry) in children(content).filter(|(id, _)| *id == ebml::TRACK_ENTRY) {
            if !assembler.has_room_after(self.states.len()) {
                break;
            }
            if let Some(stripped) = track_entry::declare(entry, self.states.len() as u8, assembler)? {
                let number = child(entry, ebml::TRACK_NUMBER).map_or(0, unsigned);
                self.states.push(TrackState {
                    number,
                    stripped,
                    unshown: Vec::new(),
                    markup: track_entry::markup(entry),
                });
            }
        }
        assembler.retain(|id| usize::from(id) < self.states.len());
        Ok(())
    }

    fn read_block(
        &mut self,
        block: Block<'_>,
        duration: Micros,
        assembler: &mut TrackAssembler,
    ) -> Result<(), MediaError> {
        let mut shown = self.time_of(self.cluster + i64::from(block.ticks));
        let Some((id, state)) = (0..).zip(&mut self.states).find(|(_, state)| state.number == block.track) else {
            return Ok(());
        };
        for frame in block.frames {
            let data = Bytes::from([&state.stripped, frame].concat());
            if let Some(markup) = state.markup {
                let data = markup.plain(&data).into();
                assembler.add_timed(Frame { track: id, dts: shown, duration, data, ..Frame::default() });
                continue;
            }
            let reorder = assembler.description_of(id).map_or(Some(0), |track| track.reorder);
            let time = state.decode_time(shown, reorder.unwrap_or(USUAL_REORDER));
            assembler.add(CodedFrame {
                track: id,
                dts: time,
                cts_offset: shown - time,
                is_key: block.is_key,
                data: data.clone(),
            })?;
            let length =
                assembler.description_of(id).and_then(|track| Some(track.duration_of(track.samples_in(&data)?.into())));
            shown += length.unwrap_or(0);
        }
        Ok(())
    }
}

impl TrackState {
    /// A frame is decoded when the one that is `reorder` places earlier in showing order is shown.
    fn decode_time(&mut self, shown: Micros, reorder: u8) -> Micros {
        let has_jumped = self.unshown.iter().any(|earlier| earlier - shown > 1000 * MILLISECOND);
        if self.unshown.len() != usize::from(reorder) || has_jumped {
            self.unshown = (1..=Micros::from(reorder)).map(|place| shown - place * USUAL_FRAME).collect();
        }
        self.unshown.push(shown);
        self.unshown.sort_unstable();
        self.unshown.remove(0)
    }
}

impl Demuxer for MatroskaDemuxer {
    fn push(&mut self, bytes: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.extend_from_slice(bytes);
        let mut rest = &buffer[..];
        loop {
            let skipped = self.to_skip.min(rest.len() as u64);
            rest = &rest[skipped as usize..];
            self.to_skip -= skipped;
            let mut after = rest;
            let (id, size) = match ebml::read_header(&mut after) {
                Err(MediaError::Truncated) => break,
                header => header?,
            };
            match (id, size) {
                _ if self.nanoseconds.is_none() && id != ebml::HEADER => {
                    return Err(MediaError::NotA("WebM or Matroska from its beginning"));
                }
                (ebml::SEGMENT | ebml::CLUSTER, _) => {}
                (_, None) => return Err(MediaError::Broken("an element has no size")),
                (
                    ebml::HEADER | ebml::INFO | ebml::TRACKS | ebml::TIMESTAMP | ebml::SIMPLE_BLOCK | ebml::BLOCK_GROUP,
                    Some(size),
                ) => {
                    if size > MAX_UNIT_BYTES as u64 {
                        return Err(MediaError::TooLarge);
                    }
                    let Some(content) = after.split_off(..size as usize) else { break };
                    self.read_element(id, content, assembler)?;
                }
                (_, Some(size)) => self.to_skip = size,
            }
            rest = after;
        }
        self.buffer = if rest.len() == buffer.len() { buffer } else { rest.to_vec() };
        Ok(())
    }

    fn held(&self) -> usize {
        self.buffer.len()
    }
}
