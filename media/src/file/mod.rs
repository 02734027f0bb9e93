//! Plays a file from any point, a frame at a time.

mod matroska;
mod mp4;
mod ts;

use std::{
    io::{Read, Seek, SeekFrom},
    iter,
};

use crate::{Bitrates, Intake, MediaError, Micros, SECOND, Sample, Timeline, Tracks};

const CHUNK_BYTES: usize = 256 << 10;

pub trait Input: Read + Seek + Send {}
impl<T: Read + Seek + Send> Input for T {}

/// One container. Times are the file's own.
trait Format: Send {
    /// Goes to a place at or before `time`.
    fn go_before(&mut self, input: &mut dyn Input, time: Micros) -> Result<(), MediaError>;

    /// Reads a little. Returns false at the end.
    fn advance(&mut self, input: &mut dyn Input, intake: &mut Intake) -> Result<bool, MediaError>;

    /// A time at or shortly before the last frame.
    fn near_end(&self) -> Micros;
}

pub struct Recording {
    input: Box<dyn Input>,
    format: Box<dyn Format>,
    intake: Intake,
    timeline: Timeline,
    /// The file's own time of its first frame. All others count from it.
    origin: Micros,
    /// After a seek, what comes before this is passed over.
    from: Micros,
    pub tracks: Tracks,
    pub duration: Micros,
    /// Of its first seconds.
    pub bitrates: Bitrates,
}

impl Recording {
    /// Takes MP4, WebM, Matroska or MPEG-TS, by its content.
    pub fn open(mut input: Box<dyn Input>) -> Result<Self, MediaError> {
        let (length, mut intake) = (input.seek(SeekFrom::End(0))?, Intake::default());
        let format: Box<dyn Format> = match read_at(&mut *input, 0, 8)?[..] {
            [0x1a, 0x45, 0xdf, 0xa3, ..] => Box::new(matroska::Clusters::scan(&mut *input, length, &mut intake)?),
            [_, _, _, _, b'f', b't', b'y', b'p'] => Box::new(mp4::Index::scan(&mut *input, length, &mut intake)?),
            [0x47, ..] => Box::new(ts::Packets::scan(&mut *input, length)?),
            _ => return Err(MediaError::NotA("MP4, WebM, Matroska or MPEG-TS")),
        };
        let (timeline, tracks, bitrates) = Default::default();
        let mut file =
            Self { input, format, intake, timeline, origin: 0, from: Micros::MIN, tracks, duration: 0, bitrates };
        let first = file.read()?.ok_or(MediaError::NotA("in a codec that can be played"))?;
        (file.tracks, file.origin) = (first.tracks, first.frame.time);
        // A track's first frame may be stored after a later one of another track.
        for _ in 0..64 {
            file.origin = file.read()?.map_or(file.origin, |sample| file.origin.min(sample.frame.time));
        }
        file.duration = file.format.near_end() - file.origin;
        file.jump(file.format.near_end())?;
        while let Some(sample) = file.read()? {
            file.duration = file.duration.max(sample.frame.time - file.origin);
        }
        file.seek(0)?;
        // Damage is told when playback reaches it.
        file.bitrates = Bitrates::measure(iter::from_fn(|| Some(file.next_sample().ok()??.frame)));
        file.seek(0).map(|()| file)
    }

    /// Goes to the last keyframe at or before `time`.
    pub fn seek(&mut self, time: Micros) -> Result<(), MediaError> {
        let (target, mut back) = (self.origin + time.clamp(0, self.duration.max(0)), SECOND);
        self.from = loop {
            self.jump(target - back)?;
            let mut entry = None;
            while let Some(sample) = self.read()?.filter(|sample| sample.frame.time <= target + SECOND) {
                entry = Some(sample.frame.time).filter(|time| sample.is_entry() && *time <= target).or(entry);
            }
            match entry {
                Some(entry) if time > 0 => break entry,
                _ if target - back < self.origin => break self.origin,
                _ => back *= 4,
            }
        };
        self.timeline = Timeline::default();
        self.jump(self.from - SECOND)
    }

    /// `None` at the end.
    pub fn next_sample(&mut self) -> Result<Option<Sample>, MediaError> {
        while let Some(mut sample) = self.read()? {
            if sample.frame.time >= self.from {
                sample.frame.time -= self.origin;
                if let Some(sample) = self.timeline.place(sample) {
                    return Ok(Some(sample));
                }
            }
        }
        Ok(None)
    }

    fn jump(&mut self, time: Micros) -> Result<(), MediaError> {
        while self.intake.pop().is_some() {}
        self.tracks.all().iter().for_each(|track| self.intake.resync(track.id));
        self.format.go_before(&mut *self.input, time)
    }

    fn read(&mut self) -> Result<Option<Sample>, MediaError> {
        loop {
            if let Some(sample) = self.intake.pop() {
                return Ok(Some(sample));
            }
            if !self.format.advance(&mut *self.input, &mut self.intake)? {
                self.intake.start();
                return Ok(self.intake.pop());
            }
        }
    }
}

/// Fewer bytes if the file ends first.
fn read_at(input: &mut dyn Input, at: u64, length: usize) -> Result<Vec<u8>, MediaError> {
    if length > crate::MAX_UNIT_BYTES {
        return Err(MediaError::TooLarge);
    }
    let mut bytes = Vec::with_capacity(length.min(CHUNK_BYTES));
    input.seek(SeekFrom::Start(at))?;
    input.take(length as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}
