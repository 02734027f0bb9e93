use std::{collections::BTreeSet, sync::Arc};

use super::{Format, Input, read_at};
use crate::{
    Frame, MediaError, Micros, TrackAssembler,
    mp4::{Entry, MAX_ENTRIES, Movie, header},
};

/// Every frame's place, in the order of their times.
#[derive(Clone)]
pub(super) struct Index {
    movie: Movie,
    entries: Arc<Vec<Entry>>,
    /// The track, the decode time and the time of showing of each hidden frame.
    hidden: Arc<BTreeSet<(u8, Micros, Micros)>>,
    next: usize,
}

impl Index {
    pub fn scan(input: &mut dyn Input, length: u64, assembler: &mut TrackAssembler) -> Result<Self, MediaError> {
        let mut movie = None;
        let mut entries = Vec::new();
        let mut room = MAX_ENTRIES;
        let mut at = 0;
        while let Ok((name, header, size @ 1..)) = header(&read_at(input, at, 16)?)
            && size <= length.saturating_sub(at)
        {
            let mut content = || read_at(input, at + header as u64, size as usize - header);
            match (&name, &mut movie) {
                (b"moov", _) => movie = Some(Movie::read(&content()?, assembler, &mut entries, &mut room)?),
                (b"moof", Some(movie)) => movie.read_fragment(&content()?, at, &mut entries)?,
                _ => {}
            }
            at += size;
        }
        let movie = movie.ok_or(MediaError::Broken("the MP4 file has no moov box; its recording was not finished"))?;
        // A file that was cut off plays as far as it goes.
        entries.retain(|entry| entry.at.saturating_add(entry.size.into()) <= length);
        entries.sort_by_key(|entry| entry.dts);
        entries.shrink_to_fit();
        let hidden =
            entries.iter().filter(|entry| entry.is_hidden).map(|entry| (entry.track, entry.dts, entry.shown()));
        Ok(Self { movie, hidden: Arc::new(hidden.collect()), entries: entries.into(), next: 0 })
    }
}

impl Format for Index {
    fn go_before(&mut self, _: &mut dyn Input, time: Micros) -> Result<(), MediaError> {
        self.next = self.entries.partition_point(|entry| entry.dts < time);
        Ok(())
    }

    fn advance(&mut self, input: &mut dyn Input, assembler: &mut TrackAssembler) -> Result<bool, MediaError> {
        let Some(entry) = self.entries.get(self.next) else { return Ok(false) };
        self.next += 1;
        self.movie.add(entry, read_at(input, entry.at, entry.size as usize)?.into(), assembler).map(|()| true)
    }

    fn hides(&self, frame: &Frame) -> bool {
        self.hidden.contains(&(frame.track, frame.dts, frame.dts + frame.cts_offset))
    }

    fn fork(&self) -> Box<dyn Format> {
        Box::new(self.clone())
    }

    fn index_bytes(&self) -> usize {
        size_of_val(&self.entries[..])
    }

    fn near_end(&self) -> Micros {
        self.entries.last().map_or(0, |entry| entry.dts)
    }
}
