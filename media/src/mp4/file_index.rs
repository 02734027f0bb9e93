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

/// The one video and one audio track that a file gets.
pub fn file_tracks(tracks: &Tracks) -> Tracks {
    tracks.pair(|track| why_unsupported(track).filter(|_| track.codec != Codec::Vp8))
}

/// What one segment becomes in the file: silence if the sound had a gap before it, its pictures, and its sound.
#[derive(Debug, Clone, Copy)]
pub struct Chunk {
    /// Where it ends, from the start of the media.
    pub end: u64,
    silence: &'static [u8],
    silent_frames: u32,
}

impl Chunk {
    /// The same frames as it was indexed with, now with their data.
    pub fn write(&self, samples: &[Sample]) -> Vec<u8> {
        let silence = self.silence.repeat(self.silent_frames as usize);
        let frames = arrange(samples, |sample| sample).into_iter().flatten().map(|sample| &sample.frame.data[..]);
        [&silence[..]].into_iter().chain(frames).collect::<Vec<_>>().concat()
    }
}

/// The pictures, and the sound.
fn arrange<T>(frames: &[T], sample_of: fn(&T) -> &Sample) -> [Vec<&T>; 2] {
    let mut arranged = [Vec::new(), Vec::new()];
    for run in frames.chunk_by(|a, b| sample_of(a).tracks == sample_of(b).tracks) {
        let chosen = file_tracks(&sample_of(&run[0]).tracks);
        for frame in run {
            if let Some(track) = chosen.get(sample_of(frame).frame.track) {
                arranged[usize::from(track.kind() == Kind::Audio)].push(frame);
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
    /// Video, and audio.
    tracks: [Option<TrackIndex>; 2],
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
        let (silence, silent_frames) = arranged[1].first().map_or((&[][..], 0), |(first, _)| self.add_silence(first));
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
        Ok(Chunk { end: self.media_bytes, silence, silent_frames })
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
        let tracks: Vec<_> =
            (1..).zip(self.tracks.into_iter().flatten()).map(|(id, track)| track.finish(id, from, to)).collect();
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
    fn add_silence(&mut self, next: &Sample) -> (&'static [u8], u32) {
        let track = next.track();
        let index = self.tracks[1].as_mut().filter(|index| index.track.codec == track.codec);
        let Some((index, silence)) = index.zip(silent_frame(track)) else { return (&[], 0) };
        let duration = track.duration_of(track.samples_in(silence).unwrap_or(0).into()).max(1);
        let Some(end) = index.end() else { return (&[], 0) };
        let count = ((next.frame.dts + self.shift - end + duration / 3) / duration).clamp(0, MAX_SILENT_FRAMES);
        if count > 0 {
            index.begin_chunk(track, count as usize, self.media_bytes);
        }
        let frame = Frame { duration, is_key: true, ..Frame::default() };
        (0..count).for_each(|number| index.push(&frame, end + number * duration, silence.len()));
        self.media_bytes += count as u64 * silence.len() as u64;
        (silence, count as u32)
    }
}
