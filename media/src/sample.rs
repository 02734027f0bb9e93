//! A frame with its tracks, and the form in which nodes relay it:
//!
//! ```text
//! version  track  key  decode time (8)  offset (4)  duration (4)  description length (4)  description  data
//! description:  track count, then for each:  id  codec  width (2)  height (2)  profile  depth  init length (2)  init
//!               and the notes, a line each
//! ```
//!
//! Each frame describes all tracks, so a relay can start at any of them.
//!
//! What else is known of a track is a line among the notes, such as `track 1: rate=44100 channels=2 language=eng`.
//! Recordings of version 0.2.0 list some codecs as subtitles, and name the true one in that line: `codec=MP3`.

use bytes::{Buf, BufMut, Bytes};

use crate::{Codec, Kind, Language, MediaError, Micros, Track, Tracks, take};

const VERSION: u8 = 1;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Frame {
    pub track: u8,
    /// When it is decoded.
    pub dts: Micros,
    /// How much later it is shown.
    pub cts_offset: Micros,
    /// For video this is a guess, since the next frame has not come yet.
    pub duration: Micros,
    pub is_key: bool,
    /// A file's edit list has cut it out, but frames that are shown cannot be decoded without it.
    pub is_hidden: bool,
    /// H.264 and H.265 units have four-byte lengths.
    pub data: Bytes,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sample {
    /// It always holds the frame's track.
    pub tracks: Tracks,
    pub frame: Frame,
}

impl Sample {
    pub fn track(&self) -> &Track {
        self.tracks.get(self.frame.track).expect("a sample is only made for a listed track")
    }

    /// Whether a viewer of the first video track, or of a stream without one, can start here.
    pub fn is_entry(&self) -> bool {
        let leads = match self.tracks.first(Kind::Video) {
            Some(video) => video.id == self.frame.track,
            None => self.track().kind() == Kind::Audio || self.tracks.first(Kind::Audio).is_none(),
        };
        self.frame.is_key && leads
    }

    /// Whether it is of the first video track, or of the first audio track of a stream without one.
    pub fn leads(&self) -> bool {
        let lead = self.tracks.first(Kind::Video).or_else(|| self.tracks.first(Kind::Audio));
        lead.is_some_and(|lead| lead.id == self.frame.track)
    }

    /// What a relay gets before the frame's data.
    pub fn relay_header(&self) -> Vec<u8> {
        let description = write_tracks(&self.tracks);
        let mut header = vec![VERSION, self.frame.track, self.frame.is_key.into()];
        header.put_i64(self.frame.dts);
        header.put_i32(self.frame.cts_offset as i32);
        header.put_i32(self.frame.duration as i32);
        header.put_u32(description.len() as u32);
        header.extend(description);
        header
    }
}

/// Reads relayed frames. Those with the same description share one [`Tracks`].
#[derive(Debug, Default)]
pub struct SampleReader {
    description: Vec<u8>,
    tracks: Tracks,
}

impl SampleReader {
    pub fn read(&mut self, bytes: &Bytes) -> Result<Sample, MediaError> {
        let mut rest = &bytes[..];
        if rest.try_get_u8()? != VERSION {
            return Err(MediaError::NotA("a frame of a known version"));
        }
        let track = rest.try_get_u8()?;
        let is_key = rest.try_get_u8()? != 0;
        let time = rest.try_get_i64()?;
        let offset = rest.try_get_i32()?;
        let duration = rest.try_get_i32()?;
        let length = rest.try_get_u32()?;
        let description = take(&mut rest, length as usize)?;
        if description != self.description {
            self.tracks = read_tracks(description)?;
            self.description = description.into();
        }
        self.tracks.get(track).ok_or(MediaError::UnknownTrack(track))?;
        let time = time.clamp(0, 1 << 58);
        // A slice would keep the description in memory with every frame, and only the frame is charged for.
        let is_mostly_description = description.len() > rest.len().max(256);
        let data = if is_mostly_description { Bytes::copy_from_slice(rest) } else { bytes.slice_ref(rest) };
        let frame = Frame {
            track,
            dts: time,
            cts_offset: offset.into(),
            duration: duration.into(),
            is_key,
            is_hidden: false,
            data,
        };
        Ok(Sample { tracks: self.tracks.clone(), frame })
    }
}

pub(crate) fn write_tracks(tracks: &Tracks) -> Vec<u8> {
    let mut description = vec![tracks.all().len() as u8];
    for track in tracks.all() {
        description.extend([track.id, track.codec as u8]);
        description.put_u16(track.width);
        description.put_u16(track.height);
        description.extend([track.profile, track.bit_depth]);
        description.put_u16(track.init.len() as u16);
        description.put_slice(&track.init);
    }
    let attributes = tracks.all().iter().filter_map(write_attributes);
    let lines: Vec<_> = tracks.notes().iter().cloned().chain(attributes).collect();
    description.put_slice(lines.join("\n").as_bytes());
    description
}

pub(crate) fn read_tracks(mut rest: &[u8]) -> Result<Tracks, MediaError> {
    let mut tracks = Vec::new();
    for _ in 0..rest.try_get_u8()? {
        let id = rest.try_get_u8()?;
        let codec = rest.try_get_u8()?;
        let codec = *Codec::ALL.get(usize::from(codec)).ok_or(MediaError::NotA("in a known codec"))?;
        let width = rest.try_get_u16()?;
        let height = rest.try_get_u16()?;
        let profile = rest.try_get_u8()?;
        let bit_depth = rest.try_get_u8()?;
        let length = rest.try_get_u16()?;
        let init = Bytes::copy_from_slice(take(&mut rest, length.into())?);
        tracks.push(Track { width, height, profile, bit_depth, ..Track::new(id, codec, init)? });
    }
    let text = String::from_utf8_lossy(rest);
    let notes = text.lines().filter(|line| read_attributes(line, &mut tracks).is_none()).map(Into::into).collect();
    Ok(Tracks::new(tracks, notes))
}

fn write_attributes(track: &Track) -> Option<String> {
    // The others have both in their init data.
    let lacks_format = track.kind() == Kind::Audio && !matches!(track.codec, Codec::Aac | Codec::Opus);
    let attributes = [
        lacks_format.then(|| format!(" rate={} channels={}", track.sample_rate, track.channels)),
        track.language.map(|language| format!(" language={language}")),
        (track.rotation != 0).then(|| format!(" rotation={}", track.rotation)),
    ];
    let attributes: String = attributes.into_iter().flatten().collect();
    (!attributes.is_empty()).then(|| format!("track {}:{attributes}", track.id))
}

/// `None` if the line is a note.
fn read_attributes(line: &str, tracks: &mut [Track]) -> Option<()> {
    let (id, attributes) = line.strip_prefix("track ")?.split_once(':')?;
    let listed = tracks.iter_mut().find(|track| id.parse() == Ok(track.id))?;
    let mut track = listed.clone();
    for (name, value) in attributes.split(' ').filter_map(|attribute| attribute.split_once('=')) {
        match name {
            "codec" => track = Track::new(track.id, Codec::from_name(value)?, track.init).ok()?,
            "rate" => track.sample_rate = value.parse().ok()?,
            "channels" => track.channels = value.parse().ok()?,
            "language" => track.language = Language::new(value.as_bytes()),
            "rotation" => track.rotation = value.parse().ok().filter(|degrees| [90, 180, 270].contains(degrees))?,
            _ => {}
        }
    }
    *listed = track;
    Some(())
}
