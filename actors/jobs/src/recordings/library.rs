//! What the core's faces get of recordings.

use std::{io, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use weir_core::{
    cache::Cache,
    grant::PlayGrant,
    library::{History, Holding, Library, RemoteFile, Wanted},
};
use weir_media::{Micros, Sample, stored};
use weir_protocol::{
    StreamId,
    recordings::{Clip, Purpose, RecordingId, Segment, Show},
};

use super::{
    exporter::damaged,
    query::Query,
    reader::{Detail, Located, MAX_OPEN, Recordings, SHOW_LIFETIME},
    remote_file::{Content, Remote},
};

/// No stream has more in a day, unless it breaks all the time.
const MAX_PARTS: usize = 256;
/// A live playlist's segment is made of up to three stored ones, and the next shares two of them.
const FILE_LIFETIME: Duration = Duration::from_secs(5);

type Files = Cache<String, Bytes>;

/// Whether the nodes that were asked have all that a live stream can be rewound to.
enum Past {
    Whole,
    MayLack,
}

struct Stored {
    recordings: Arc<Recordings>,
    histories: Cache<StreamId, Arc<StoredHistory>>,
    files: Arc<Files>,
    misses_a_folder: Cache<Holding, bool>,
}

struct StoredHistory {
    recordings: Arc<Recordings>,
    files: Arc<Files>,
    segments: Vec<Located>,
}

impl Recordings {
    pub fn library(self: &Arc<Self>) -> Arc<dyn Library> {
        let histories = Cache::start(SHOW_LIFETIME, MAX_OPEN);
        let files = Cache::start(FILE_LIFETIME, MAX_OPEN).into();
        Arc::new(Stored { recordings: self.clone(), histories, files, misses_a_folder: Cache::start(SHOW_LIFETIME, 2) })
    }

    async fn recent_segments(&self, stream: &StreamId, reach: Duration) -> io::Result<Vec<Located>> {
        let query = Query { stream: Some(stream.clone()), newest_parts: Some(MAX_PARTS), ..Query::default() };
        if let Some(at_home) = self.at_home(&query)
            && let (segments, Past::Whole) = self.segments_within(&at_home, reach).await?
        {
            return Ok(segments);
        }
        Ok(self.segments_within(&query, reach).await?.0)
    }

    async fn segments_within(&self, query: &Query, reach: Duration) -> io::Result<(Vec<Located>, Past)> {
        let find = async |purpose| self.find(&Query { purpose, ..query.clone() }).await;
        let (recorded, kept) = tokio::try_join!(find(Purpose::Recording), find(Purpose::Rewind))?;
        let shows: Vec<Show> = recorded.items.into_iter().chain(kept.items).filter_map(|(_, show)| show).collect();
        let since = shows.iter().map(|show| show.dates().1).max().unwrap_or(0) - reach.as_micros() as Micros;
        let mut segments = Vec::new();
        let mut past = Past::MayLack;
        for mut show in shows {
            show.parts.retain(|part| part.head.dates.1 > since);
            let own = self.segments(&show.parts, Detail::Playlist).await?;
            let begins = |first: &Located| first.segment.date <= since || first.segment.begins_stream();
            let is_unbroken = show.lacking.iter().all(|hole| hole.dates.1 <= since);
            if !self.is_finished(&show) && is_unbroken && own.first().is_some_and(begins) {
                past = Past::Whole;
            }
            segments.extend(own);
        }
        // Where a recording was begun or ended, both have a segment, and one may have only its start.
        segments.sort_by_key(|located| (located.segment.key, -located.segment.duration));
        segments.dedup_by_key(|located| located.segment.key);
        Ok((segments, past))
    }
}

#[async_trait(?Send)]
impl Library for Stored {
    async fn recorded_stream(&self, id: &RecordingId) -> io::Result<StreamId> {
        Ok(self.recordings.show(id).await?.newest.stream.clone())
    }

    async fn open(&self, grant: &PlayGrant, wanted: &Wanted) -> io::Result<Option<Arc<dyn RemoteFile>>> {
        let recordings = self.recordings.clone();
        let content = match grant.recording() {
            Some(id) => match recordings.show(id).await? {
                show if show.newest.stream != *grant.stream() => None,
                show => Some(Content::Export(recordings.export(&show, Clip::default(), false).await?)),
            },
            None => recordings.find_file(wanted).await?,
        };
        Ok(content.map(|content| Arc::new(Remote { recordings, content: content.into() }) as _))
    }

    async fn misses_a_folder(&self, holding: Holding) -> bool {
        let asking = async {
            self.recordings.absent_folders().await.map(|absent| absent.iter().any(|folder| folder.has(holding)))
        };
        self.misses_a_folder.get(holding, asking).await.unwrap_or(true)
    }

    async fn history(&self, grant: &PlayGrant, reach: Duration) -> io::Result<Arc<dyn History>> {
        let read = async {
            let segments = self.recordings.recent_segments(grant.stream(), reach).await?;
            io::Result::Ok(
                StoredHistory { recordings: self.recordings.clone(), files: self.files.clone(), segments }.into(),
            )
        };
        Ok(self.histories.get(grant.stream().clone(), read).await?)
    }
}

#[async_trait(?Send)]
impl History for StoredHistory {
    fn segments(&self) -> Vec<&Segment> {
        self.segments.iter().map(|located| &located.segment).collect()
    }

    async fn read(&self, index: usize) -> io::Result<Vec<Sample>> {
        let Located { head, holder, segment, .. } = self.segments.get(index).ok_or(io::ErrorKind::NotFound)?;
        let name = head.segment_file(segment.file);
        stored::read(&self.files.get(name.clone(), self.recordings.read(*holder, name, None)).await?).map_err(damaged)
    }
}
