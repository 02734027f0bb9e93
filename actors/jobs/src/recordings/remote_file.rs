//! Recordings, and files of the bucket or of other nodes, for a reader that blocks.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{sync::oneshot, time::timeout};
use weir_core::{
    library::{RemoteFile, Wanted},
    paths::{is_plain_name, segments_of},
    task,
};
use weir_protocol::Instance;

use super::{export::Export, reader::Recordings};
use crate::store::FileSizes;

const BLOCK_BYTES: u64 = 256 << 10;
/// A viewer of a stream that is not live waits for this.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_PLAYLIST_BYTES: u64 = 1 << 20;

pub(super) enum Content {
    Export(Arc<Export>),
    /// One file, or a playlist's segments, each with where it ends.
    Files(Option<Instance>, Vec<(u64, String)>),
}

pub(super) struct Remote {
    pub recordings: Arc<Recordings>,
    pub content: Arc<Content>,
}

impl RemoteFile for Remote {
    fn version(&self) -> String {
        match &*self.content {
            Content::Export(export) => export.tag.clone(),
            Content::Files(holder, files) => format!("{holder:?} {:?} {:?}", files.first(), files.last()),
        }
    }

    fn length(&self) -> u64 {
        match &*self.content {
            Content::Export(export) => export.length(),
            Content::Files(_, files) => files.last().map_or(0, |(end, _)| *end),
        }
    }

    fn read_around(&self, at: u64) -> io::Result<(u64, Bytes)> {
        let (reply, answer) = oneshot::channel();
        let recordings = self.recordings.clone();
        let content = self.content.clone();
        let read = async move || drop(reply.send(recordings.read_around(&content, at).await));
        self.recordings.thread.spawn_fn(|| drop(task::spawn(read())));
        answer.blocking_recv().map_err(io::Error::other)?
    }
}

impl Recordings {
    /// From the bucket, or else from another node. If none has it, one that fails is an error.
    pub(super) async fn find_file(&self, Wanted { names, withheld }: &Wanted) -> io::Result<Option<Content>> {
        let first =
            |sizes: Vec<Option<u64>>| names.iter().zip(sizes).find_map(|(name, size)| Some((size?, name.clone())));
        let search = async {
            let in_bucket =
                timeout(SEARCH_TIMEOUT, Self::sizes_in(&self.store, if self.store.is_local() { &[] } else { names }));
            let in_bucket = in_bucket.await.map_err(io::Error::from).flatten().map(first);
            if let Ok(Some(file)) = in_bucket {
                return Ok(Some((None, file)));
            }
            let answers = self.ask_others(|_| true, &FileSizes(names.clone())).await;
            match answers.items.into_iter().find_map(|(node, sizes)| Some((Some(node), first(sizes)?))) {
                None if !answers.unreachable.is_empty() => Err(io::ErrorKind::HostUnreachable.into()),
                None => in_bucket.map(|_| None),
                found => Ok(found),
            }
        };
        // With nobody to ask, a miss must not use up the allowance for searches.
        let has_others = !self.store.is_local() || !self.finder.others().is_empty();
        let Some(name) = names.first().filter(|name| has_others && is_plain_name(name)) else { return Ok(None) };
        let Some((holder, (size, name))) = self.finder.search(name, search).await? else { return Ok(None) };
        for (playlist, size) in withheld.iter().zip(self.sizes_at(holder, withheld).await?) {
            if size.is_some() && self.read_playlist(holder, playlist).await?.contains(&name) {
                return Ok(None);
            }
        }
        match name.ends_with(".m3u8") {
            true if size > MAX_PLAYLIST_BYTES => Ok(None),
            true => self.open_playlist(holder, &name).await,
            false => Ok(Some(Content::Files(holder, vec![(size, name)]))),
        }
    }

    async fn read_playlist(&self, holder: Option<Instance>, name: &str) -> io::Result<Vec<String>> {
        let text = self.read(holder, name.into(), None).await?;
        Ok(segments_of(name, &String::from_utf8_lossy(&text)).collect())
    }

    async fn sizes_at(&self, holder: Option<Instance>, names: &[String]) -> io::Result<Vec<Option<u64>>> {
        match holder {
            Some(holder) if !names.is_empty() => Ok(self.peers.ask(holder, &FileSizes(names.into())).await?),
            _ => Self::sizes_in(&self.store, names).await,
        }
    }

    async fn open_playlist(&self, holder: Option<Instance>, name: &str) -> io::Result<Option<Content>> {
        let names = self.read_playlist(holder, name).await?;
        let sizes = self.sizes_at(holder, &names).await?;
        let mut end = 0;
        let place = |(name, size): (String, Option<u64>)| {
            end += size?;
            Some((end, name))
        };
        Ok(Some(Content::Files(holder, names.into_iter().zip(sizes).filter_map(place).collect())))
    }

    async fn read_around(&self, content: &Content, at: u64) -> io::Result<(u64, Bytes)> {
        let budget = if at == 0 { self.budget.clone() } else { self.budget.overdrawing() };
        match content {
            Content::Export(export) => self.block(&budget, export, export.block_at(at)).await,
            Content::Files(holder, files) => {
                let index = files.partition_point(|(end, _)| *end <= at);
                let (end, name) = files.get(index).ok_or(io::ErrorKind::UnexpectedEof)?;
                let start = index.checked_sub(1).map_or(0, |before| files[before].0);
                // Tracks are read side by side, so the next read may lie a little before this one.
                let from = at.saturating_sub(BLOCK_BYTES).max(start);
                let range = from - start..(at + 3 * BLOCK_BYTES).min(*end) - start;
                Ok((from, self.read_within(&budget, *holder, name.clone(), Some(range)).await?))
            }
        }
    }
}
