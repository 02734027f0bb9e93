//! Plays another server's HLS: one variant, with its audio if that has a playlist of its own.

use std::{collections::VecDeque, convert::Infallible, sync::Arc};

use tokio::{
    sync::mpsc,
    task::{JoinHandle, yield_now},
    time::sleep,
};
use url::Url;
use weir_core::{
    budget::{Budget, Charge},
    task,
};
use weir_media::{
    Demuxer, Kind, MediaError, Micros, SECOND, Sample, Track, TrackAssembler, Tracks, mp4::Mp4Demuxer, ts::TsDemuxer,
};
use weir_protocol::hls::remote::{PlaylistReader, Resource, Segment, renditions};

use super::http::{Fetched, Fetcher};
use crate::playout::Pacer;

const MAX_PLAYLIST_BYTES: usize = 4 << 20;
const MAX_SEGMENT_BYTES: usize = 64 << 20;
const KEY_BYTES: usize = 16;
/// A long playlist is read again after this many.
const SEGMENTS_PER_LOAD: usize = 64;
/// Others on the thread get a turn after this much of a segment.
const CHUNK_BYTES: usize = 64 << 10;
/// How far apart the clocks of the video's and the audio's playlists may be.
const MAX_SKEW: Micros = 60 * SECOND;
/// Above those of a demuxer.
const SEPARATE_AUDIO_TRACK: u8 = 16;

pub(super) struct Hls {
    main: Rendition,
    audio: Option<Rendition>,
    /// Those of the main and the audio rendition, and both together.
    tracks: [Tracks; 3],
    pacer: Pacer,
    discontinuity_sequence: Option<u64>,
}

impl Hls {
    pub async fn open(url: Url, budget: &Arc<Budget>) -> Result<Self, String> {
        let fetcher = Fetcher { source: url, budget: budget.clone() };
        let Fetched { url, body, .. } = fetcher.get(&fetcher.source, MAX_PLAYLIST_BYTES).await?;
        let (main, audio) = renditions(&url, &body).map_err(|error| error.to_string())?;
        let start = |url| Rendition::start(fetcher.clone(), url);
        let pacer = Pacer::default();
        Ok(Self {
            main: start(main),
            audio: audio.map(start),
            tracks: Default::default(),
            pacer,
            discontinuity_sequence: None,
        })
    }

    pub async fn next(&mut self) -> Result<Sample, String> {
        loop {
            if let Some(sample) = self.pacer.next().await {
                return Ok(sample);
            }
            let Some((sequence, sample)) = self.take_earliest().await? else { continue };
            if self.discontinuity_sequence.replace(sequence) != Some(sequence) {
                self.pacer.restart();
            }
            self.pacer.push(sample);
        }
    }

    /// A frame with its discontinuity sequence. `None` if it is passed over.
    async fn take_earliest(&mut self) -> Result<Option<(u64, Sample)>, String> {
        let (main_place, main_tracks) = self.main.peek().await?;
        let Some(audio) = &mut self.audio else { return Ok(self.main.pop()) };
        let (audio_place, audio_tracks) = audio.peek().await?;
        if main_place.0 == audio_place.0 && (main_place.1 - audio_place.1).abs() > MAX_SKEW
            || main_place.0.abs_diff(audio_place.0) > 1
        {
            return Err("the playlists of the video and the audio are not on one clock".into());
        }
        if [&main_tracks, &audio_tracks] != [&self.tracks[0], &self.tracks[1]] {
            let video = main_tracks.all().iter().filter(|track| track.kind() != Kind::Audio).cloned();
            let sound =
                audio_tracks.first(Kind::Audio).map(|track| Track { id: SEPARATE_AUDIO_TRACK, ..track.clone() });
            let both = Tracks::new(video.chain(sound).collect(), [main_tracks.notes(), audio_tracks.notes()].concat());
            self.tracks = [main_tracks, audio_tracks, both];
        }
        let is_audio = audio_place < main_place;
        let Some((sequence, mut sample)) = (if is_audio { audio.pop() } else { self.main.pop() }) else {
            return Ok(None);
        };
        if is_audio {
            // The stream begins with the first picture.
            let is_carried = self.tracks[1].first(Kind::Audio).is_some_and(|track| track.id == sample.frame.track);
            if !is_carried || self.discontinuity_sequence.is_none() {
                return Ok(None);
            }
            sample.frame.track = SEPARATE_AUDIO_TRACK;
        }
        sample.tracks = self.tracks[2].clone();
        Ok(sample.tracks.get(sample.frame.track).is_some().then_some((sequence, sample)))
    }
}

/// One segment's.
struct Frames {
    discontinuity_sequence: u64,
    samples: VecDeque<Sample>,
    _charge: Charge,
}

/// A media playlist. A task of its own fetches the next segments while one plays.
struct Rendition {
    segments: mpsc::Receiver<Result<Frames, String>>,
    current: Option<Frames>,
    task: JoinHandle<()>,
}

impl Rendition {
    fn start(fetcher: Fetcher, url: Url) -> Self {
        let (sender, segments) = mpsc::channel(1);
        let task = task::spawn(async move {
            let Err(error) = follow(&fetcher, &url, &sender).await;
            let _ = sender.send(Err(error)).await;
        });
        Self { segments, current: None, task }
    }

    /// The next frame's discontinuity sequence and time, and its tracks.
    async fn peek(&mut self) -> Result<((u64, Micros), Tracks), String> {
        loop {
            if let Some(Frames { discontinuity_sequence, samples, .. }) = &self.current
                && let Some(sample) = samples.front()
            {
                return Ok(((*discontinuity_sequence, sample.frame.dts), sample.tracks.clone()));
            }
            self.current = Some(self.segments.recv().await.ok_or("a segment cannot be read")??);
        }
    }

    fn pop(&mut self) -> Option<(u64, Sample)> {
        let frames = self.current.as_mut()?;
        Some((frames.discontinuity_sequence, frames.samples.pop_front()?))
    }
}

impl Drop for Rendition {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn follow(
    fetcher: &Fetcher,
    url: &Url,
    out: &mpsc::Sender<Result<Frames, String>>,
) -> Result<Infallible, String> {
    let mut playlist_reader = PlaylistReader::default();
    let mut reader = SegmentReader::default();
    loop {
        let playlist = fetcher.get(url, MAX_PLAYLIST_BYTES).await?;
        let segments = playlist_reader
            .read(&playlist.url, &playlist.body, SEGMENTS_PER_LOAD)
            .map_err(|error| error.to_string())?;
        drop(playlist);
        let is_at_end = segments.len() < SEGMENTS_PER_LOAD;
        let pause = sleep(playlist_reader.reload_after());
        for segment in segments {
            let frames = reader.read(fetcher, segment).await?;
            out.send(Ok(frames)).await.map_err(|error| error.to_string())?;
        }
        if is_at_end {
            pause.await;
        }
    }
}

#[derive(Default)]
struct SegmentReader {
    /// Set for MP4, with where its init data came from.
    mp4: Option<(Resource, Mp4Demuxer)>,
    ts: TsDemuxer,
    assembler: TrackAssembler,
    key: Option<(Url, Vec<u8>)>,
}

impl SegmentReader {
    async fn read(&mut self, fetcher: &Fetcher, segment: Segment) -> Result<Frames, String> {
        let Segment { media, init, encryption, discontinuity_sequence, is_break } = segment;
        let explain = |error: MediaError| format!("a segment cannot be read: {error}");
        if is_break || init.as_ref() != self.mp4.as_ref().map(|(init, _)| init) {
            *self = Self::default();
            if let Some(init) = init {
                let mut demuxer = Mp4Demuxer::default();
                demuxer
                    .push(&fetcher.get_part(&init, MAX_SEGMENT_BYTES).await?.body, &mut self.assembler)
                    .map_err(explain)?;
                self.mp4 = Some((init, demuxer));
            }
        }
        let Fetched { mut body, charge, .. } = fetcher.get_part(&media, MAX_SEGMENT_BYTES).await?;
        if let Some(encryption) = encryption {
            let url = &encryption.key_url;
            let key = match self.key.take().filter(|(known, _)| known == url) {
                Some((_, key)) => key,
                None => fetcher.get(url, KEY_BYTES).await?.body,
            };
            encryption.decrypt(&key, &mut body).map_err(|error| error.to_string())?;
            self.key = Some((url.clone(), key));
        }
        let demuxer: &mut dyn Demuxer = if let Some((_, mp4)) = &mut self.mp4 { mp4 } else { &mut self.ts };
        for chunk in body.chunks(CHUNK_BYTES) {
            demuxer.push(chunk, &mut self.assembler).map_err(explain)?;
            yield_now().await;
        }
        self.ts.flush(false, &mut self.assembler).map_err(explain)?;
        self.assembler.why_empty().map_or(Ok(()), Err)?;
        let mut samples: Vec<_> = std::iter::from_fn(|| self.assembler.pop()).collect();
        // Muxers put sound some way from its pictures, and pacing needs them in the order of their times.
        samples.sort_by_key(|sample| sample.frame.dts);
        Ok(Frames { discontinuity_sequence, samples: samples.into(), _charge: charge })
    }
}
