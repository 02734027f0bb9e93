//! Pushes one rendition's segments into the CDN, and keeps its files and playlists.

use std::{io, time::Duration};

use tokio::{sync::mpsc, time::sleep};
use weir_media::{Stamp, ts::Segment};
use weir_protocol::{
    control::{Message, Output, OutputKind, Resolution},
    fragments::Fragment,
    hls::{Entry, Playlist, PlaylistType},
};

use weir_core::task;

use super::{context::JobContext, pusher::Pusher};

/// Segments that wait for the disk. More are left out of the files, so that the live stream never waits.
const QUEUE: usize = 64;
const LIVE_SEGMENTS: usize = 10;
/// About six hours. A playlist is written whole for each segment, so it must not grow without end.
const RECORDING_SEGMENTS: usize = 10_800;
/// No encoder makes segments this fast, so a job that was moved goes on above every number that was used.
const NUMBERS_PER_SECOND: u64 = 10;
/// How long the files of a stream that was not recorded stay, for players that lag.
const KEEP_AFTER_END: Duration = Duration::from_secs(60);

struct Archive {
    context: JobContext,
    resolution: Resolution,
    folder: String,
    /// Twice as many as are listed, since a player may still ask for one that it has seen.
    live: Vec<Entry>,
    recording: Vec<Entry>,
    /// The number of the VOD playlist, and the time in the stream at which it begins.
    part: (u32, f64),
    /// Whether the application has been told of that playlist.
    is_part_announced: bool,
}

pub(super) async fn keep(context: JobContext, resolution: Resolution, mut segments: mpsc::Receiver<(Segment, Stamp)>) {
    let from = context.job.resumption.unwrap_or_default();
    let folder = format!("hls/{}/{resolution}", context.job.stream);
    let (to_store, unstored) = mpsc::channel(QUEUE);
    let archive = Archive {
        context: context.clone(),
        resolution,
        folder: folder.clone(),
        live: Vec::new(),
        recording: Vec::new(),
        part: (from.recording, from.seconds.into()),
        is_part_announced: false,
    };
    let push = async move {
        let mut pusher = Pusher::new(&context, &format!("{folder}/live.m3u8"));
        let mut number = 0;
        while let Some((segment, stamp)) = segments.recv().await {
            pusher.push(Fragment { duration: segment.duration, data: segment.data.clone() }).await;
            if to_store.try_send((number, segment, stamp)).is_err() {
                context.encoder.store.note_gap(&folder, &io::Error::other("the disk is too slow"));
            }
            number += 1;
        }
        drop(to_store);
        pusher.finish().await;
    };
    tokio::join!(push, archive.store(unstored));
}

impl Archive {
    /// Each segment comes with its number among all that were made. Those that are left out become a discontinuity.
    async fn store(mut self, mut segments: mpsc::Receiver<(u64, Segment, Stamp)>) {
        let from = u64::from(self.context.job.resumption.unwrap_or_default().seconds);
        let mut sequence = from * NUMBERS_PER_SECOND;
        let mut next_number = 0;
        let mut gaps = 0;
        while let Some((number, Segment { duration, data }, stamp)) = segments.recv().await {
            let uri = format!("{sequence}.ts");
            if self.put(&uri, data).await {
                gaps += u64::from(number != next_number);
                next_number = number + 1;
                let discontinuity_sequence = from + stamp.discontinuity_sequence + gaps;
                self.add(Entry { uri, sequence, discontinuity_sequence, seconds: duration, ..Entry::default() }).await;
                sequence += 1;
            }
            if number == 0 {
                self.flush().await;
                self.announce(OutputKind::Live, "live.m3u8", None);
            }
            self.list_recording().await;
        }
        self.close().await;
    }

    async fn add(&mut self, entry: Entry) {
        self.live.push(entry.clone());
        self.list_live(false).await;
        let old = (self.live.len() > 2 * LIVE_SEGMENTS).then(|| self.live.remove(0));
        if records(&self.context) {
            if self.recording.len() == RECORDING_SEGMENTS {
                let seconds: f64 = self.recording.drain(..).map(|entry| entry.seconds).sum();
                self.part = (self.part.0.saturating_add(1), self.part.1 + seconds);
                self.is_part_announced = false;
            }
            self.recording.push(entry);
        } else if let Some(old) = old {
            self.context.encoder.store.delete(format!("{}/{}", self.folder, old.uri)).await;
        }
    }

    /// The playlist always says that it is whole, so it plays from its start whenever the encoder dies.
    async fn list_recording(&mut self) {
        let name = format!("vod-{}.m3u8", self.part.0);
        if !self.recording.is_empty()
            && self.put(&name, self.playlist(true, true).write(&self.recording).into()).await
            && !std::mem::replace(&mut self.is_part_announced, true)
        {
            self.flush().await;
            self.announce(OutputKind::Recording, &name, Some(self.part.1.to_string()));
        }
    }

    async fn close(self) {
        if !self.live.is_empty() {
            self.list_live(true).await;
        }
        self.flush().await;
        let Self { context, folder, live, .. } = self;
        if !records(&context) {
            let store = context.encoder.store.clone();
            let master = format!("hls/{}/master.m3u8", context.job.stream);
            task::spawn(async move {
                sleep(KEEP_AFTER_END).await;
                store.delete(master).await;
                for name in live.iter().map(|entry| entry.uri.as_str()).chain(["live.m3u8"]) {
                    store.delete(format!("{folder}/{name}")).await;
                }
            });
        }
    }

    async fn list_live(&self, is_over: bool) {
        let listed = &self.live[self.live.len().saturating_sub(LIVE_SEGMENTS)..];
        self.put("live.m3u8", self.playlist(false, is_over).write(listed).into()).await;
    }

    /// An application that hears of a file may fetch it from the bucket at once.
    async fn flush(&self) {
        self.context.encoder.store.flush(&self.folder).await;
    }

    fn playlist(&self, is_recording: bool, is_over: bool) -> Playlist<'static> {
        Playlist {
            target_seconds: self.context.encoder.settings.hls_target_duration.as_secs(),
            kind: is_recording.then_some(PlaylistType::Vod),
            is_over,
            ..Playlist::default()
        }
    }

    async fn put(&self, name: &str, data: bytes::Bytes) -> bool {
        self.context.encoder.store.put(format!("{}/{name}", self.folder), data).await
    }

    fn announce(&self, kind: OutputKind, name: &str, start_time: Option<String>) {
        let output = Output {
            kind,
            resolution: self.resolution.to_string(),
            index_file: format!("{}/{name}", self.folder),
            start_time,
        };
        self.context.report(Message::Available(self.context.job.stream.clone(), output));
    }
}

fn records(context: &JobContext) -> bool {
    let refuse = |remedy: &&str| weir_core::throttled!(error, remedy, "a publish is not recorded");
    context.job.profile.record && context.encoder.store.may_record().inspect_err(refuse).is_ok()
}
