//! Lays segments out as one MP4 with its index first. It needs only their frames' times and sizes.

use bytes::Bytes;

use super::{
    boxes::boxed,
    track_index::{TrackIndex, piece, wrap},
    write::{movie_header, why_unsupported},
};
use crate::{Codec, Frame, Kind, MILLISECOND, MediaError, Micros, SECOND, Sample, Track, Tracks};

/// A segment that is further than this from where the last one ended has a clock of its own.
const MAX_STEP: Micros = 10 * SECOND;
/// Ten minutes of AAC.
const MAX_SILENT_FRAMES: i64 = 30_000;

/// The tracks that a file gets: one of video, and then all of audio. Players begin with the first, so the common
/// codecs lead.
pub fn file_tracks(tracks: &Tracks) -> Vec<Track> {
    let chosen =
        tracks.choose(crate::Sounds::All, |track| why_unsupported(track).filter(|_| track.codec != Codec::Vp8));
    let mut chosen = chosen.all().to_vec();
    chosen.sort_by_key(|track| (track.kind() == Kind::Audio, !track.codec.is_common_audio()));
    chosen
}

/// What one segment becomes in the file: silence if a sound had a gap before it, its pictures, and its sounds.
#[derive(Debug, Clone)]
pub struct Chunk {
    /// Where it ends, from the start of the media.
    pub end: u64,
    /// A frame, and how often it is repeated.
    silences: Box<[(&'static [u8], usize)]>,
}

impl Chunk {
    /// The same frames as it was indexed with, now with their data.
    pub fn write(&self, samples: &[Sample]) -> Vec<u8> {
        let silences = self.silences.iter().flat_map(|&(frame, count)| std::iter::repeat_n(frame, count));
        let frames = arrange(samples, |sample| sample).into_iter().flatten().map(|sample| &sample.frame.data[..]);
        silences.chain(frames).collect::<Vec<_>>().concat()
    }
}

/// The pictures, and each sound.
fn arrange<T>(frames: &[T], sample_of: fn(&T) -> &Sample) -> Vec<Vec<&T>> {
    let mut arranged = vec![Vec::new()];
    for run in frames.chunk_by(|a, b| sample_of(a).tracks == sample_of(b).tracks) {
        let chosen = file_tracks(&sample_of(&run[0]).tracks);
        let first_place = usize::from(chosen.first().is_some_and(|first| first.kind() == Kind::Audio));
        arranged.resize_with(arranged.len().max(first_place + chosen.len()), Vec::new);
        for frame in run {
            if let Some(index) = chosen.iter().position(|track| track.id == sample_of(frame).frame.track) {
                arranged[first_place + index].push(frame);
            }
        }
    }
    arranged
}

/// A frame of silence, if the codec has one that is known here.
fn silent_frame(track: &Track) -> Option<&'static [u8]> {
    let is_low_complexity = track.init.first().is_some_and(|config| config >> 3 == 2);
    match (track.codec, track.channels) {
        (Codec::Aac, 1) if is_low_complexity => Some(&[0x00, 0xc8, 0x00, 0x80, 0x23, 0x80]),
        (Codec::Aac, 2) if is_low_complexity => Some(&[0x21, 0x00, 0x49, 0x90, 0x02, 0x19, 0x00, 0x23, 0x80]),
        (Codec::Opus, 1 | 2) => Some(&[0xf8, 0xff, 0xfe]),
        _ => None,
    }
}

#[derive(Default)]
pub struct FileIndex {
    /// Video, and each track of audio.
    tracks: Vec<Option<TrackIndex>>,
    /// From the segments' times to the file's.
    shift: Micros,
    media_bytes: u64,
}

impl FileIndex {
    /// Takes each frame with its size. A segment that does not `follow` the last on the same clock is put at its end.
    pub fn add(&mut self, frames: &[(Sample, usize)], follows: bool) -> Result<Chunk, MediaError> {
        let arranged = arrange(frames, |(sample, _)| sample);
        let firsts = arranged.iter().filter_map(|frames| frames.first());
        let start = firsts.map(|(sample, _)| sample.frame.dts).min();
        let end = self.end();
        if let Some(start) = start.filter(|start| !follows || (start + self.shift - end).abs() > MAX_STEP) {
            self.shift = end - start;
        }
        self.tracks.resize_with(self.tracks.len().max(arranged.len()), || None);
        let sounds = arranged.iter().enumerate().skip(1);
        let silences = sounds.filter_map(|(place, frames)| self.add_silence(place, &frames.first()?.0)).collect();
        for (index, frames) in self.tracks.iter_mut().zip(arranged) {
            for run in frames.chunk_by(|a, b| a.0.tracks == b.0.tracks) {
                let track = run[0].0.track();
                let index = index.get_or_insert_with(|| TrackIndex::new(track));
                if index.track.codec != track.codec {
                    let [before, after] = [&index.track, track].map(|track| track.codec.name());
                    return Err(MediaError::Unplayable(format!("{before} turns into {after} at {} s", end / SECOND)));
                }
                index.begin_chunk(track, run.len(), self.media_bytes);
                for (sample, size) in run {
                    index.push(&sample.frame, sample.frame.dts + self.shift, *size);
                    self.media_bytes += *size as u64;
                }
            }
        }
        Ok(Chunk { end: self.media_bytes, silences })
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.tracks.iter().flatten().map(TrackIndex::bytes).sum()
    }

    /// All that comes before the chunks. Players pass over the first `skipped`, and then show at most `duration`.
    pub fn finish(self, skipped: Micros, duration: Option<Micros>) -> Vec<Bytes> {
        let from = self.tracks.iter().flatten().map(|track| track.shown.0).min().unwrap_or(0) + skipped;
        let to = duration.map_or(Micros::MAX, |duration| from + duration).min(self.end());
        let header = piece(movie_header(((to - from).max(0) / MILLISECOND + 1) as u32));
        let mut has_sound = false;
        let finish = |(id, index): (u32, TrackIndex)| {
            let is_alternative = index.track.kind() == Kind::Audio && std::mem::replace(&mut has_sound, true);
            index.finish(id, from..to, is_alternative)
        };
        let tracks: Vec<_> = (1..).zip(self.tracks.into_iter().flatten()).map(finish).collect();
        let media_header = [&1_u32.to_be_bytes()[..], b"mdat", &(16 + self.media_bytes).to_be_bytes()].concat();
        let write = |media_start| {
            let movie =
                wrap(b"moov", [header.clone()].into_iter().chain(tracks.iter().map(|track| track(media_start))));
            [piece(boxed(b"ftyp", &[b"isom", &[0; 4], b"isomiso2mp41"])), movie, piece(media_header.clone())].concat()
        };
        write(write(0).iter().map(|piece| piece.len() as u64).sum())
    }

    fn end(&self) -> Micros {
        self.tracks.iter().flatten().map(|track| track.shown.1).max().unwrap_or(0)
    }

    /// Many players join audio frames whatever their times say, and would run ahead of the picture after a gap.
    fn add_silence(&mut self, place: usize, next: &Sample) -> Option<(&'static [u8], usize)> {
        let track = next.track();
        let index = self.tracks[place].as_mut().filter(|index| index.track.codec == track.codec)?;
        let silence = silent_frame(track)?;
        let duration = track.duration_of(track.samples_in(silence).unwrap_or(0).into()).max(1);
        let end = index.end()?;
        let count = ((next.frame.dts + self.shift - end + duration / 3) / duration).clamp(0, MAX_SILENT_FRAMES);
        if count > 0 {
            index.begin_chunk(track, count as usize, self.media_bytes);
        }
        let frame = Frame { duration, is_key: true, ..Frame::default() };
        (0..count).for_each(|number| index.push(&frame, end + number * duration, silence.len()));
        self.media_bytes += count as u64 * silence.len() as u64;
        (count > 0).then_some((silence, count as usize))
    }
}
