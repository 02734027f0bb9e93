//! Makes a recording's playlists, manifests and media files of its stored segments.

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
};

use bytes::Bytes;
use futures_util::future::try_join_all;
use weir_media::{Kind, Micros, Sample, Track, mp4, stored, timed::Screen, ts};
use weir_protocol::{
    hls::{MP4_TYPE, Rendition, SEGMENT_TYPE, SUBTITLES_TYPE},
    recordings::{Coding, MediaName, Part, Placed, Show, coding_of, group_length},
};

use super::{
    exporter::{damaged, demux},
    reader::{Detail, Located, Recordings},
};

/// Of the segments with the same tracks, this many may be lost before their tracks count as unknown.
const MAX_LOST: usize = 4;

pub(super) struct Made {
    pub content_type: &'static str,
    pub data: Bytes,
    /// Set if it is video or sound in CMAF.
    pub track: Option<Track>,
}

fn tracks_of(located: &Located) -> (&[Vec<u32>; 2], u8) {
    (&located.segment.inits, located.segment.subtitles)
}

impl Recordings {
    /// Adds to each segment what its tracks are.
    pub(super) async fn place<'a>(&self, segments: &'a [Located]) -> io::Result<Vec<Placed<'a>>> {
        let mut codings = HashMap::new();
        let mut placed = Vec::with_capacity(segments.len());
        for run in segments.chunk_by(|one, next| tracks_of(one) == tracks_of(next)) {
            let tracks @ (inits, subtitles) = tracks_of(&run[0]);
            if let Entry::Vacant(unknown) = codings.entry(tracks) {
                let key = (run[0].head.recording.clone(), inits.clone(), subtitles);
                unknown.insert(self.codings.get(key, self.coding(run)).await?);
            }
            placed.extend(run.iter().map(|Located { head, segment, offset, .. }| Placed {
                part: head.part,
                segment,
                offset: *offset,
                coding: codings[&tracks].clone(),
            }));
        }
        Ok(placed)
    }

    async fn coding(&self, run: &[Located]) -> io::Result<Coding> {
        for located in run.iter().take(MAX_LOST) {
            let samples = match self.samples(std::slice::from_ref(located)).await {
                Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) => continue,
                samples => samples?,
            };
            let frames: Vec<_> = samples.iter().map(|sample| (sample.clone(), sample.frame.data.len())).collect();
            return Ok(coding_of(&frames, located.segment.duration));
        }
        Ok(Coding::default())
    }

    async fn files(&self, group: &[Located]) -> io::Result<Vec<Bytes>> {
        let read = |located: &Located| self.read(located.holder, located.head.segment_file(located.segment.file), None);
        try_join_all(group.iter().map(read)).await
    }

    async fn samples(&self, group: &[Located]) -> io::Result<Vec<Sample>> {
        let files = self.files(group).await?;
        match group.first().is_some_and(|first| first.head.playlist.is_some()) {
            true => demux(files).await,
            false => Ok(files.iter().map(stored::read).collect::<Result<Vec<_>, _>>().map_err(damaged)?.concat()),
        }
    }

    /// The stored segments that a file is made of.
    async fn group(&self, show: &Show, name: MediaName) -> io::Result<Vec<Located>> {
        let missing = if show.lacking.is_empty() { io::ErrorKind::NotFound } else { io::ErrorKind::HostUnreachable };
        let holds = |part: &Part| match name {
            MediaName::Ts(id, _) => part.head.part == id,
            MediaName::Track(_, time) | MediaName::Init(_, time) => part.offset <= time,
        };
        let is_first = |located: &Located| match name {
            MediaName::Ts(id, file) => (located.head.part, located.segment.file) == (id, file),
            MediaName::Track(_, time) | MediaName::Init(_, time) => located.offset == time,
        };
        // A part that another node began may go on with the last keyframe's pictures.
        let first = show.parts.iter().rposition(holds).ok_or(missing)?;
        let mut segments = self.segments(&show.parts[first..show.parts.len().min(first + 2)], Detail::File).await?;
        segments.drain(..segments.iter().position(is_first).ok_or(missing)?);
        let is_init = matches!(name, MediaName::Init(..));
        segments.truncate(if is_init { 1 } else { group_length(segments.iter().map(|located| &located.segment)) });
        Ok(segments)
    }

    pub(super) async fn media(&self, show: &Show, name: MediaName) -> io::Result<Made> {
        let group = self.group(show, name).await?;
        let Located { head, segment, offset, .. } = &group[0];
        if head.playlist.is_some() && matches!(name, MediaName::Ts(..)) {
            let data = self.read(group[0].holder, head.segment_file(segment.file), None).await?;
            return Ok(Made { content_type: SEGMENT_TYPE, data, track: None });
        }
        let mut samples = self.samples(&group).await?;
        let tracks = samples.last().map(|last| last.tracks.clone()).unwrap_or_default();
        let mut own = None;
        let (content_type, made) = match name {
            MediaName::Ts(_, file) => {
                samples.sort_by_key(|sample| sample.frame.dts);
                (SEGMENT_TYPE, ts::mux(&ts::carried(&tracks), &samples, file.saturating_sub(segment.dependents), 0))
            }
            MediaName::Init(Rendition::Text(_), _) => (MP4_TYPE, mp4::text_init()),
            MediaName::Track(rendition, _) if rendition.kind() == Kind::Meta => {
                let screen = Screen::of(&samples, rendition.place().into(), offset - segment.start);
                let times = *offset..offset + group.iter().map(|located| located.segment.duration).sum::<Micros>();
                match rendition {
                    Rendition::Text(_) => (MP4_TYPE, mp4::text_segment(&screen, times)),
                    _ => (SUBTITLES_TYPE, screen.webvtt(times, 0).into()),
                }
            }
            MediaName::Track(rendition, _) | MediaName::Init(rendition, _) => {
                let tracks = mp4::file_tracks(&tracks);
                let track = &*own.insert(rendition.find_in(&tracks).ok_or(io::ErrorKind::NotFound)?.clone());
                // An encoder's playlist does not say where a segment lies on the clock of its frames.
                let lead = samples.iter().find(|sample| sample.track().kind() == Kind::Video).or(samples.first());
                let start = lead.filter(|_| head.playlist.is_some()).map_or(segment.start, |lead| lead.frame.dts);
                match name {
                    MediaName::Init(..) => (MP4_TYPE, mp4::init(std::slice::from_ref(track))),
                    _ => (MP4_TYPE, mp4::segment(track, &samples, offset - start)),
                }
            }
        };
        Ok(Made { content_type, data: self.budget.hold(made.into())?, track: own })
    }
}
