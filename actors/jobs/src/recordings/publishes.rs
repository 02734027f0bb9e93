//! Lists what encoders have recorded, in `hls/{channel}/{id}/{rendition}/`, as recordings: one for each publish.

use std::{io, sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use weir_core::{cache::Cache, channel::minted_at, clock, publish_job::MarkEnd};
use weir_media::{MILLISECOND, Micros};
use weir_protocol::{
    control::{Name, Publication, Resolution},
    recordings::{Head, PartId, Purpose, RecordingId, read_publish_playlist},
};

use super::query::Query;
use crate::store::{Listed, Pick, Store};

const CONCURRENT_PUBLISHES: usize = 16;
const CACHE_LIFETIME: Duration = Duration::from_secs(600);
const MAX_CACHED: usize = 100_000;
/// In a publish's folder. It names the first playlist of the job's last run, and lies where that run has written.
const END_FILE: &str = "end.json";

pub(crate) async fn mark_end(store: &Store, MarkEnd { job, playlist }: MarkEnd) {
    let folder = format!("hls/{job}");
    // An encoder that runs alone may have a data folder of its own.
    if !store.is_local() || store.folders(&folder).await.is_ok_and(|renditions| !renditions.is_empty()) {
        store.put(format!("{folder}/{END_FILE}"), json!({"last_run": playlist}).to_string().into()).await;
    }
}

pub(super) struct Publishes {
    store: Store,
    finished: Cache<Publication, Vec<Arc<Head>>>,
}

impl Publishes {
    pub fn start(store: Store) -> Self {
        Self { store, finished: Cache::start(CACHE_LIFETIME, MAX_CACHED) }
    }

    /// Those of at most `limit` publishes.
    pub async fn heads(&self, query: &Query, mut limit: usize) -> io::Result<Vec<Arc<Head>>> {
        let channels = match (&query.id, &query.stream) {
            (Some(RecordingId::Publish(publish)), _) => return self.of_publish(publish.clone()).await,
            (Some(_), _) => Vec::new(),
            (None, Some(stream)) => vec![stream.as_str().to_owned()],
            (None, None) => self.store.folders("hls").await?,
        };
        let after = query.after.as_ref().map(ToString::to_string).unwrap_or_default();
        let mut heads = Vec::new();
        for channel in
            channels.iter().filter(|channel| format!("hls.{channel}/") > after).flat_map(|name| name.parse::<Name>())
        {
            let mut ids: Vec<Name> =
                self.store.folders(&format!("hls/{channel}")).await?.iter().flat_map(|id| id.parse()).collect();
            ids.sort();
            let publishes = ids.into_iter().map(|id| Publication { channel: channel.clone(), id });
            let later = publishes.filter(|publish| RecordingId::Publish(publish.clone()).to_string() > after);
            let mut found = stream::iter(later).map(|publish| self.cached(publish)).buffered(CONCURRENT_PUBLISHES);
            while let Some(parts) = found.try_next().await? {
                if parts.first().is_some_and(|first| query.takes_start((first.dates.0 / MILLISECOND) as u64)) {
                    heads.extend(parts);
                    limit -= 1;
                }
                if limit == 0 {
                    return Ok(heads);
                }
            }
        }
        Ok(heads)
    }

    /// Of every publish on the channels that the query is for, whether or not it was recorded.
    pub async fn ids(&self, query: &Query) -> io::Result<Vec<RecordingId>> {
        let channels = match &query.stream {
            Some(stream) => vec![stream.as_str().to_owned()],
            None => self.store.folders("hls").await?,
        };
        let mut ids = Vec::new();
        for channel in channels.iter().filter(|name| query.takes_name(name)).flat_map(|name| name.parse::<Name>()) {
            let folders = self.store.folders(&format!("hls/{channel}")).await?;
            let publishes =
                folders.iter().flat_map(|id| id.parse()).map(|id| Publication { channel: channel.clone(), id });
            ids.extend(publishes.map(RecordingId::Publish));
        }
        Ok(ids)
    }

    /// The publishes among these heads that are over, and whose last playlist is one of them.
    pub async fn ended(&self, heads: &[Arc<Head>]) -> io::Result<Vec<RecordingId>> {
        let if_ended = async |last: &Arc<Head>| {
            let RecordingId::Publish(publish) = &last.recording else { return Ok(None) };
            let mark = self.store.get(format!("hls/{publish}/{END_FILE}"), &mut |_| Ok(())).await?;
            let last_run = mark.and_then(|mark| serde_json::from_slice::<Value>(&mark).ok()?["last_run"].as_u64());
            Ok(last_run.filter(|first| *first <= last.part.fence).map(|_| last.recording.clone()))
        };
        let last_parts = heads.chunk_by(|a, b| a.recording == b.recording).filter_map(<[_]>::last);
        let ended: io::Result<Vec<_>> =
            stream::iter(last_parts).map(if_ended).buffered(CONCURRENT_PUBLISHES).try_collect().await;
        Ok(ended?.into_iter().flatten().collect())
    }

    pub async fn cached(&self, publish: Publication) -> io::Result<Vec<Arc<Head>>> {
        let read = async {
            let heads = self.of_publish(publish.clone()).await.map_err(Err)?;
            if heads.last().is_some_and(|last| last.is_last) { Ok(heads) } else { Err(Ok(heads)) }
        };
        self.finished.get(publish.clone(), read).await.or_else(|uncached| uncached)
    }

    /// A head for each playlist of its largest rendition.
    async fn of_publish(&self, publish: Publication) -> io::Result<Vec<Arc<Head>>> {
        let files = self.store.list(&format!("hls/{publish}"), "", |_| Pick::Take).await?;
        let mut playlists: Vec<_> = files.iter().filter_map(|file| Some((playlist_place(&file.name)?, file))).collect();
        playlists.sort_by_key(|(place, _)| *place);
        let Some(&((_, folder, _), _)) = playlists.last() else { return Ok(Vec::new()) };
        let live = self.store.get(format!("{folder}/live.m3u8"), &mut |_| Ok(())).await?;
        let is_over = live.is_none_or(|text| text.trim_ascii_end().ends_with(b"#EXT-X-ENDLIST"));
        let mut bytes = files.iter().filter(|file| !file.name.ends_with(END_FILE)).map(|file| file.size).sum();
        let mut heads = Vec::new();
        for &((.., number), file) in playlists.iter().filter(|((_, of, _), _)| *of == folder) {
            let head = self.head(&publish, number, file).await?;
            heads.push(Head { bytes: std::mem::take(&mut bytes), is_closed: is_over, is_last: is_over, ..head }.into());
        }
        Ok(heads)
    }

    async fn head(&self, publish: &Publication, number: u64, file: &Listed) -> io::Result<Head> {
        let text = self.store.get(file.name.clone(), &mut |_| Ok(())).await?.unwrap_or_default();
        let part = PartId { fence: number, number: 0 };
        let mut head =
            Head::new(RecordingId::Publish(publish.clone()), publish.channel.to_stream(), Purpose::Recording, part);
        read_publish_playlist(&String::from_utf8_lossy(&text), number, 0)
            .into_iter()
            .for_each(|segment| head.push(segment));
        let minted = minted_at(&publish.id).filter(|_| number == 0);
        let minted = minted.filter(|millis| millis / 1000 <= clock::unix_seconds());
        let start = minted
            .map_or(file.modified as Micros * MILLISECOND - head.duration, |millis| millis as Micros * MILLISECOND);
        Ok(Head {
            dates: (start, start + head.duration),
            pages: 1,
            newest: Vec::new(),
            received_at: file.modified,
            playlist: Some(file.name.clone()),
            ..head
        })
    }
}

/// The pixels and the folder of a recording's playlist, and its number.
fn playlist_place(name: &str) -> Option<(u32, &str, u64)> {
    let (folder, number) = name.strip_suffix(".m3u8")?.rsplit_once("/vod-")?;
    let pixels = Resolution::parse(folder.rsplit_once('/')?.1).map_or(0, |size| size.width * size.height);
    Some((pixels, folder, number.parse().ok()?))
}
