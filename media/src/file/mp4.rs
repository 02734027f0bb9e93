use super::{Format, Input, read_at};
use crate::{
    Intake, MediaError, Micros,
    mp4::{Entry, Movie, header},
};

/// Every frame's place, in the order of their times.
pub(super) struct Index {
    entries: Vec<Entry>,
    next: usize,
}

impl Index {
    pub fn scan(input: &mut dyn Input, length: u64, intake: &mut Intake) -> Result<Self, MediaError> {
        let (mut movie, mut entries, mut at) = (Movie::default(), Vec::new(), 0);
        while let Ok((name, header, size @ 1..)) = header(&read_at(input, at, 16)?)
            && size <= length.saturating_sub(at)
        {
            let mut content = || read_at(input, at + header as u64, size as usize - header);
            match &name {
                b"moov" => movie = Movie::read(&content()?, intake, &mut entries)?,
                b"moof" => movie.read_fragment(&content()?, at, &mut entries)?,
                _ => {}
            }
            at += size;
        }
        // A file that was cut off plays as far as it goes.
        entries.retain(|entry| entry.at.saturating_add(entry.size.into()) <= length);
        entries.sort_by_key(|entry| entry.time);
        Ok(Self { entries, next: 0 })
    }
}

impl Format for Index {
    fn go_before(&mut self, _: &mut dyn Input, time: Micros) -> Result<(), MediaError> {
        self.next = self.entries.partition_point(|entry| entry.time < time);
        Ok(())
    }

    fn advance(&mut self, input: &mut dyn Input, intake: &mut Intake) -> Result<bool, MediaError> {
        let Some(entry) = self.entries.get(self.next) else { return Ok(false) };
        self.next += 1;
        intake.add(entry.coded(read_at(input, entry.at, entry.size as usize)?.into())).map(|()| true)
    }

    fn near_end(&self) -> Micros {
        self.entries.last().map_or(0, |entry| entry.time)
    }
}
