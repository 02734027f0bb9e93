//! Pushes one rendition's segments into the CDN, and keeps its files and playlists.

use std::{io, time::Duration};

use tokio::{sync::mpsc, time::sleep};
use weir_media::{Stamp, ts::Segment};
use weir_protocol::{
    control::{Failure, Message, Output, OutputKind, Resolution},
    fragments::Fragment,
    hls::{Entry, Playlist},
};

use weir_core::task;

use super::{context::JobContext, pusher::Pusher};

const LIVE_SEGMENTS: usize = 10;
/// About six hours. A playlist is written whole for each segment, so it must not grow without end.
const RECORDING_SEGMENTS: usize = 10_800;
/// No encoder makes segments this fast, so a job that was moved goes on above every number that was used.
const NUMBERS_PER_SECOND: u64 = 10;
/// How long the files of a stream that was not recorded stay, for players that lag.
const KEEP_AFTER_END: Duration = Duration::from_secs(60);

pub(super) fn storage_failure(error: io::Error) -> Failure {
    Failure::new("STORAGE_ERROR", error)
}

struct Archive {
    context: JobContext,
    resolution: Resolution,
    folder: String,
    /// Twice as many as are listed, since a player may still ask for one that it has seen.
    live: Vec<Entry>,
    recording: Vec<Entry>,
    /// The number of the VOD playlist, and the time in the stream at which it begins.
    part: (u32, f64),
}

pub(super) async fn keep(
    context: JobContext,
    resolution: Resolution,
    mut segments: mpsc::Receiver<(Segment, Stamp)>,
) -> Result<(), Failure> {
    let from = context.job.resumption.unwrap_or_default();
    let folder = format!("hls/{}/{resolution}", context.job.stream);
    let mut pusher = Pusher::new(&context, &format!("{folder}/live.m3u8"));
    let mut archive = Archive {
        context,
        resolution,
        folder,
        live: Vec::new(),
        recording: Vec::new(),
        part: (from.recording, from.seconds.into()),
    };
    let mut sequence = u64::from(from.seconds) * NUMBERS_PER_SECOND;
    while let Some((Segment { duration, data }, stamp)) = segments.recv().await {
        pusher.push(Fragment { duration, data: data.clone() }).await;
        let entry = Entry {
            uri: format!("{sequence}.ts"),
            sequence,
            discontinuity_sequence: u64::from(from.seconds) + stamp.discontinuity_sequence,
            seconds: duration,
            ..Entry::default()
        };
        archive.put(&entry.uri, data).await?;
        archive.add(entry).await?;
        sequence += 1;
    }
    pusher.finish().await;
    archive.close().await
}

impl Archive {
    async fn add(&mut self, entry: Entry) -> Result<(), Failure> {
        self.live.push(entry.clone());
        self.list_live(false).await?;
        if self.live.len() == 1 {
            self.announce(OutputKind::Live, "live.m3u8", None);
        }
        if let Some(old) = (self.live.len() > 2 * LIVE_SEGMENTS)
            .then(|| self.live.remove(0))
            .filter(|_| !self.context.job.profile.record)
        {
            self.context.encoder.store.delete(format!("{}/{}", self.folder, old.uri)).await;
        }
        if self.context.job.profile.record { self.record(entry).await } else { Ok(()) }
    }

    /// The playlist always says that it is whole, so it plays from its start whenever the encoder dies.
    async fn record(&mut self, entry: Entry) -> Result<(), Failure> {
        if self.recording.len() == RECORDING_SEGMENTS {
            self.part = (
                self.part.0.saturating_add(1),
                self.part.1 + self.recording.drain(..).map(|entry| entry.seconds).sum::<f64>(),
            );
        }
        self.recording.push(entry);
        let name = format!("vod-{}.m3u8", self.part.0);
        self.put(&name, self.playlist(true, true).write(&self.recording).into()).await?;
        if self.recording.len() == 1 {
            self.announce(OutputKind::Recording, &name, Some(self.part.1.to_string()));
        }
        Ok(())
    }

    async fn close(self) -> Result<(), Failure> {
        if !self.live.is_empty() {
            self.list_live(true).await?;
        }
        let Self { context, folder, live, .. } = self;
        if !context.job.profile.record {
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
        Ok(())
    }

    async fn list_live(&self, is_over: bool) -> Result<(), Failure> {
        self.put(
            "live.m3u8",
            self.playlist(false, is_over).write(&self.live[self.live.len().saturating_sub(LIVE_SEGMENTS)..]).into(),
        )
        .await
    }

    fn playlist(&self, is_recording: bool, is_over: bool) -> Playlist<'static> {
        Playlist {
            target_seconds: self.context.encoder.settings.hls_target_duration.as_secs(),
            is_recording,
            is_over,
            ..Playlist::default()
        }
    }

    async fn put(&self, name: &str, data: bytes::Bytes) -> Result<(), Failure> {
        self.context.encoder.store.put(format!("{}/{name}", self.folder), data).await.map_err(storage_failure)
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
