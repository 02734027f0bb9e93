//! Plays a file from any point, a frame at a time.

mod matroska;
mod mp4;
mod ts;

use std::{
    io::{Read, Seek, SeekFrom},
    iter,
};

use crate::{Bitrates, Frame, MediaError, Micros, SECOND, Sample, Timeline, TrackAssembler, Tracks};

const CHUNK_BYTES: usize = 256 << 10;
/// How much is read to find the next video frame, and so the duration of this one.
const MAX_LOOKAHEAD_BYTES: usize = 8 << 20;
const MAX_LOOKAHEAD_FRAMES: usize = 4096;

pub trait Input: Read + Seek + Send {}
impl<T: Read + Seek + Send> Input for T {}

/// One container. Times are the file's own.
trait Format: Send {
    /// Goes to a place at or before `time`.
    fn go_before(&mut self, input: &mut dyn Input, time: Micros) -> Result<(), MediaError>;

    /// Reads a little. Returns false at the end.
    fn advance(&mut self, input: &mut dyn Input, assembler: &mut TrackAssembler) -> Result<bool, MediaError>;

    /// A time at or shortly before the last frame.
    fn near_end(&self) -> Micros;

    fn hides(&self, _: &Frame) -> bool {
        false
    }

    /// Whether a long step between two frames is a still picture, and never a jump of the clock.
    fn has_steady_clock(&self) -> bool {
        true
    }

    /// Another reader at the same place, which shares the index.
    fn fork(&self) -> Box<dyn Format>;

    fn index_bytes(&self) -> usize;
}

pub struct Recording {
    input: Box<dyn Input>,
    format: Box<dyn Format>,
    assembler: TrackAssembler,
    timeline: Timeline,
    /// The file's own time of its first frame. All others count from it.
    origin: Micros,
    /// After a seek, what comes before this is passed over, in each track until it has got there.
    from: Micros,
    arrived: Vec<u8>,
    pub tracks: Tracks,
    pub duration: Micros,
    /// Of its first seconds.
    pub bitrates: Bitrates,
}

impl Recording {
    /// Takes MP4, WebM, Matroska or MPEG-TS, by its content.
    pub fn open(mut input: Box<dyn Input>) -> Result<Self, MediaError> {
        let length = input.seek(SeekFrom::End(0))?;
        let mut assembler = TrackAssembler::default();
        let start = read_at(&mut *input, 0, 4096)?;
        let format: Box<dyn Format> = match start[..] {
            [0x1a, 0x45, 0xdf, 0xa3, ..] => Box::new(matroska::Clusters::scan(&mut *input, length, &mut assembler)?),
            // QuickTime files may begin with any of these.
            [_, _, _, _, a, b, c, d, ..]
                if [b"ftyp", b"moov", b"mdat", b"free", b"skip", b"wide"].contains(&&[a, b, c, d]) =>
            {
                Box::new(mp4::Index::scan(&mut *input, length, &mut assembler)?)
            }
            _ if !crate::ts::packets_in(&start).is_empty() => Box::new(ts::Packets::scan(&mut *input, length)?),
            _ => return Err(MediaError::NotA("MP4, WebM, Matroska or MPEG-TS")),
        };
        let mut file = Self {
            input,
            format,
            assembler,
            timeline: Timeline::default(),
            origin: 0,
            from: Micros::MIN,
            arrived: Vec::new(),
            tracks: Tracks::default(),
            duration: 0,
            bitrates: Bitrates::default(),
        };
        let Some(first) = file.read()? else {
            let notes = file.assembler.tracks().notes();
            return Err(match notes {
                [] => MediaError::Broken("the file has no frame that can be decoded"),
                notes => MediaError::Unplayable(notes.join("; ")),
            });
        };
        file.origin = first.frame.dts;
        // A track's first frame may be stored after a later one of another track.
        for _ in 0..64 {
            file.origin = file.read().ok().flatten().map_or(file.origin, |sample| file.origin.min(sample.frame.dts));
        }
        file.duration = file.format.near_end() - file.origin;
        file.jump(file.format.near_end())?;
        // Damage is told when playback reaches it.
        while let Ok(Some(sample)) = file.read() {
            file.duration = file.duration.max(sample.frame.dts - file.origin);
        }
        file.seek(0)?;
        // A track that begins late is known by now.
        file.tracks = file.read()?.map_or(first.tracks, |sample| sample.tracks);
        file.seek(0)?;
        file.bitrates = Bitrates::measure(iter::from_fn(|| Some(file.next_sample().ok()??.frame)));
        file.seek(0).map(|()| file)
    }

    /// Another reader at the same place, which shares the index. `input` must hold the same bytes.
    pub fn fork(&self, input: Box<dyn Input>) -> Self {
        Self {
            input,
            format: self.format.fork(),
            assembler: self.assembler.clone(),
            timeline: self.timeline.clone(),
            arrived: self.arrived.clone(),
            tracks: self.tracks.clone(),
            bitrates: self.bitrates.clone(),
            ..*self
        }
    }

    /// The memory that all forks share.
    pub fn index_bytes(&self) -> usize {
        self.format.index_bytes()
    }

    /// Goes to the last keyframe at or before `time`.
    pub fn seek(&mut self, time: Micros) -> Result<(), MediaError> {
        let target = self.origin + time.clamp(0, self.duration.max(0));
        let mut back = SECOND;
        self.from = loop {
            if time <= 0 {
                break self.origin;
            }
            self.jump(target - back)?;
            let mut entry = None;
            while let Some(sample) = self.read()?.filter(|sample| sample.frame.dts <= target + SECOND) {
                entry = Some(sample.frame.dts).filter(|time| sample.is_entry() && *time <= target).or(entry);
            }
            match entry {
                Some(entry) => break entry,
                _ if target - back < self.origin => break self.origin,
                _ => back *= 4,
            }
        };
        self.timeline =
            if self.format.has_steady_clock() { Timeline::trusting_durations() } else { Timeline::default() };
        self.arrived.clear();
        self.jump(self.from - SECOND)
    }

    /// `None` at the end.
    pub fn next_sample(&mut self) -> Result<Option<Sample>, MediaError> {
        while let Some(mut sample) = self.read()? {
            if !self.arrived.contains(&sample.frame.track) {
                if sample.frame.dts < self.from {
                    continue;
                }
                self.arrived.push(sample.frame.track);
            }
            sample.frame.is_hidden = self.format.hides(&sample.frame);
            sample.frame.dts -= self.origin;
            // Hidden frames share their times, which the timeline would spread out.
            let placed = if sample.frame.is_hidden { Some(sample) } else { self.timeline.place(sample) };
            if placed.is_some() {
                return Ok(placed);
            }
        }
        Ok(None)
    }

    fn jump(&mut self, time: Micros) -> Result<(), MediaError> {
        self.assembler.skip();
        self.format.go_before(&mut *self.input, time)
    }

    fn read(&mut self) -> Result<Option<Sample>, MediaError> {
        while self.assembler.needs_lookahead(MAX_LOOKAHEAD_FRAMES, MAX_LOOKAHEAD_BYTES) {
            if !self.format.advance(&mut *self.input, &mut self.assembler)? {
                self.assembler.start();
                break;
            }
        }
        Ok(self.assembler.pop())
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
