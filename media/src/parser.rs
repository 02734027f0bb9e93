//! One track's bitstream. It says where frames begin, which are keyframes, and what the track is like.

use bytes::Bytes;

use crate::{
    Codec, Kind, MAX_UNIT_BYTES, MediaError, Track,
    codec::{
        aac,
        access_unit::{AccessUnits, MAX_UNITS, Mark, TOO_MANY_UNITS},
        annex_b::ByteStream,
        av1,
        nal::{self, Role},
        opus,
        parsed::{Parsed, Time},
        sync_frame::SyncFrames,
        vpx,
    },
};

/// A source is refused once this many frames in a row cannot be taken apart.
const MAX_BROKEN_FRAMES: usize = 50;

/// A piece of an elementary stream.
pub(crate) struct Chunk<'a> {
    pub starts_packet: bool,
    /// For the first frame that begins in the packet.
    pub time: Option<Time>,
    pub is_flagged: bool,
    pub data: &'a [u8],
}

#[derive(Clone)]
pub(crate) struct Parser {
    pub codec: Codec,
    video: Option<Box<Video>>,
    audio: Option<Box<SyncFrames>>,
    has_init: bool,
    /// Its input is cut anywhere, so only the next frame's start tells that one is whole.
    pub takes_chunks: bool,
}

/// For H.264 and H.265.
#[derive(Clone)]
struct Video {
    units: AccessUnits,
    stream: ByteStream,
    length_size: usize,
    has_had_lengths: bool,
    packets: u64,
    /// A message that ends inside a unit, and its time.
    partial: Option<(Time, Vec<u8>)>,
    broken_frames: usize,
}

impl Parser {
    pub fn new(codec: Codec) -> Self {
        let video = || Video {
            units: AccessUnits::new(codec),
            stream: ByteStream::default(),
            length_size: 4,
            has_had_lengths: false,
            packets: 0,
            partial: None,
            broken_frames: 0,
        };
        Self {
            codec,
            video: codec.has_units().then(|| video().into()),
            audio: None,
            has_init: false,
            takes_chunks: false,
        }
    }

    pub fn held(&self) -> usize {
        let partial = |video: &Video| video.partial.as_ref().map_or(0, |(_, bytes)| bytes.len());
        self.video.as_ref().map_or(0, |video| video.units.held() + video.stream.held() + partial(video))
    }

    /// Returns the track, unless only its frames can tell.
    pub fn declare(&mut self, init: &[u8], out: &mut Vec<Parsed>) -> Result<Option<Track>, MediaError> {
        let init = match (self.codec, &mut self.video) {
            (codec, _) if codec.kind() == Kind::Meta => Some(init.into()),
            _ if init.is_empty() => None,
            (_, Some(video)) => {
                video.units.flush(out);
                let (length_size, init) = video.units.declare(init)?;
                video.length_size = length_size;
                init
            }
            (Codec::Av1, _) if av1::has_sequence_header(init) => Some(init.into()),
            (Codec::Aac | Codec::Opus, _) => Some(init.into()),
            _ => None,
        };
        self.has_init |= init.is_some();
        init.map(|init: Vec<u8>| Track::new(0, self.codec, init.into())).transpose()
    }

    /// `is_whole` tells that the container promises whole pictures.
    pub fn push_message(&mut self, mut frame: Parsed, is_whole: bool, out: &mut Vec<Parsed>) -> Result<(), MediaError> {
        if let Some(video) = &mut self.video {
            return video.push_message(frame, is_whole, out);
        }
        let has_sync_frames = match self.codec {
            // No bare frame begins as ADTS does, since that would be its end.
            Codec::Aac => self.audio.is_some() && !self.has_init || aac::adts_length(&frame.data).is_some(),
            codec => matches!(codec, Codec::Mp2 | Codec::Mp3 | Codec::Ac3 | Codec::Eac3),
        };
        match self.codec {
            _ if has_sync_frames => {
                self.audio.get_or_insert_default().push(Some(frame.time.dts), &frame.data, out);
                return Ok(());
            }
            Codec::Vp8 | Codec::Vp9 => {
                frame.track = vpx::keyframe(0, self.codec, &frame.data);
                frame.is_key = frame.track.is_some();
            }
            Codec::Av1 => {
                frame.data = av1::without_delimiter(frame.data);
                frame.track = av1::init_from(&frame.data).and_then(|init| Track::new(0, Codec::Av1, init.into()).ok());
                frame.is_key = av1::is_keyframe(&frame.data, frame.is_key);
            }
            // Only now is it certain that the source sends no header of its own.
            Codec::Opus if !self.has_init => {
                frame.track = self.declare(&opus::head(2), out)?;
                frame.is_key = true;
            }
            _ => frame.is_key = true,
        }
        if !frame.data.is_empty() {
            out.push(frame);
        }
        Ok(())
    }

    pub fn push_chunk(&mut self, chunk: &Chunk<'_>, out: &mut Vec<Parsed>) -> Result<(), MediaError> {
        self.takes_chunks = true;
        let Some(video) = &mut self.video else {
            self.audio.get_or_insert_default().push(chunk.time.map(|time| time.dts), chunk.data, out);
            return Ok(());
        };
        if chunk.starts_packet {
            let mark = chunk.time.map(|time| video.mark(time, chunk.is_flagged));
            video.stream.begin_packet(mark, chunk.data, &mut video.units);
        }
        video.stream.push(chunk.data, &mut video.units, out)
    }

    /// Whether a packet of its stream ends where a frame does, as far as is known.
    pub fn is_aligned(&self) -> bool {
        self.video.as_ref().is_some_and(|video| video.stream.is_aligned())
    }

    /// Nothing more of the last frame is to come.
    pub fn flush(&mut self, out: &mut Vec<Parsed>) -> Result<(), MediaError> {
        self.audio.iter_mut().for_each(|audio| audio.flush(out));
        if let Some(video) = &mut self.video {
            video.stream.flush(&mut video.units, out)?;
            video.units.flush(out);
        }
        Ok(())
    }

    /// Data was lost.
    pub fn forget(&mut self, out: &mut Vec<Parsed>) {
        self.audio.iter_mut().for_each(|audio| audio.forget(out));
        if let Some(video) = &mut self.video {
            video.partial = None;
            video.stream.forget();
            video.units.forget(out);
        }
    }
}

impl Video {
    fn mark(&mut self, time: Time, is_flagged: bool) -> Mark {
        self.packets += 1;
        Mark { number: self.packets, time, is_flagged }
    }

    fn push_message(&mut self, frame: Parsed, is_whole: bool, out: &mut Vec<Parsed>) -> Result<(), MediaError> {
        let Parsed { time, is_key, mut data, .. } = frame;
        match self.partial.take() {
            Some((before, mut bytes)) if before.dts == time.dts && bytes.len() + data.len() <= MAX_UNIT_BYTES => {
                bytes.extend_from_slice(&data);
                data = bytes.into();
            }
            Some(_) => self.lose_frame(out)?,
            None => {}
        }
        let size = self.length_size;
        let used: usize = nal::sized_units(&data, size).map(|unit| size + unit.len()).sum();
        // A unit of 256 to 511 bytes has a length that looks like a start code.
        let is_annex_b = used < data.len()
            && if self.has_had_lengths { data.starts_with(&nal::START_CODE) } else { nal::has_start_code(&data) };
        self.has_had_lengths |= used == data.len() && used > 0;
        // Decoders forgive a few bytes after the last unit.
        if !is_annex_b && data.len() - used >= size {
            // Each further message walks these units again.
            if nal::sized_units(&data, size).nth(MAX_UNITS).is_some() {
                return Err(TOO_MANY_UNITS);
            }
            self.partial = Some((time, data.into()));
            return Ok(());
        }
        let units: Vec<_> = match is_annex_b {
            true => nal::annex_b_units(&data).take(MAX_UNITS + 1).collect(),
            false => nal::sized_units(&data, size).filter(|unit| !unit.is_empty()).take(MAX_UNITS + 1).collect(),
        };
        if units.len() > MAX_UNITS {
            return Err(TOO_MANY_UNITS);
        }
        let mark = self.mark(time, is_key);
        let codec = self.units.codec;
        let is_slice = |unit: &[u8]| matches!(nal::role(codec, unit), Role::Keyframe | Role::Picture);
        if let Some(first) = units.iter().find(|unit| is_slice(unit)) {
            self.broken_frames = 0;
            self.units.begin_message(first, mark, out);
        }
        self.units.begin_buffer(data.len())?;
        for unit in units {
            // Headers in a message of their own may have any time.
            self.units.push(&data, unit, Some(mark).filter(|_| is_slice(unit)), out)?;
        }
        self.units.end_message(is_whole, out);
        Ok(())
    }

    fn lose_frame(&mut self, out: &mut Vec<Parsed>) -> Result<(), MediaError> {
        self.units.flush(out);
        out.push(Parsed { track: None, time: Time::default(), is_key: false, data: Bytes::new() });
        self.broken_frames += 1;
        if self.broken_frames >= MAX_BROKEN_FRAMES {
            return Err(MediaError::Broken("the video's frames are not NAL units with lengths or start codes"));
        }
        Ok(())
    }
}
