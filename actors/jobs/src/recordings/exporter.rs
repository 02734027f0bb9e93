//! Makes the index of an export, and reads its bytes.

use std::{io, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tokio::{sync::Semaphore, task::spawn_blocking};
use weir_media::{
    Demuxer, MediaError, Sample, TrackAssembler,
    mp4::FileIndex,
    stored,
    ts::{self, TsDemuxer},
};
use weir_protocol::{
    digest,
    recordings::{Clip, Show},
};

use super::{
    catalog::CONCURRENT_READS,
    export::{Export, Piece},
    reader::{Detail, Located, Recordings},
};
use crate::store::{FileBudget, FileCharge};

/// An encoder's segments have no table, and are read whole to make the index.
const CONCURRENT_WHOLE_READS: usize = 4;
const MAX_SEGMENTS_PER_KEYFRAME: u64 = 32;
const READ_AHEAD: usize = 2;

static INDEXING: Semaphore = Semaphore::const_new(2);

#[derive(Default)]
struct Builder {
    index: FileIndex,
    pieces: Vec<Piece>,
}

pub(super) fn damaged(error: MediaError) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error.to_string())
}

fn tag_of(show: &Show, clip: Clip) -> String {
    let parts: Vec<_> = show.parts.iter().map(|part| (part.head.part, part.head.keys, part.until)).collect();
    digest(&format!("{} {parts:?} {clip:?}", show.newest.recording))
}

pub(super) async fn demux(files: Vec<Bytes>) -> io::Result<Vec<Sample>> {
    let demux = move || {
        let mut demuxer = TsDemuxer::default();
        let mut assembler = TrackAssembler::default();
        let mut samples = Vec::new();
        for file in files {
            demuxer.push(&file, &mut assembler)?;
            samples.extend(std::iter::from_fn(|| assembler.pop()));
        }
        demuxer.flush(true, &mut assembler)?;
        assembler.start();
        samples.extend(std::iter::from_fn(|| assembler.pop()));
        for Sample { frame, tracks } in &mut samples {
            let track = tracks.get(frame.track);
            let known = track.and_then(|track| Some(track.duration_of(track.samples_in(&frame.data)?.into())));
            frame.duration = known.unwrap_or(weir_media::SECOND / 10);
        }
        Ok(samples)
    };
    spawn_blocking(demux).await?.map_err(damaged)
}

impl Builder {
    fn add(&mut self, located: &Located, count: u64, table: &[(Sample, usize)], follows: bool) -> io::Result<()> {
        let chunk = self.index.add(table, follows).map_err(|error| {
            io::Error::new(
                io::ErrorKind::InvalidData,
                format!("{error}; one MP4 has one codec, so choose a piece with from and to"),
            )
        })?;
        let files = located.segment.file..located.segment.file + count;
        self.pieces.push(Piece { head: located.head.clone(), holder: located.holder, files, chunk });
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.index.bytes() + size_of_val(&self.pieces[..])
    }
}

impl Recordings {
    /// With `resumes`, a client is in the middle of a file, and gets the one that it had although the recording has grown.
    pub(super) async fn export(&self, show: &Show, clip: Clip, resumes: bool) -> io::Result<Arc<Export>> {
        clip.check_whole(show)?;
        let key = (show.newest.recording.clone(), clip);
        let tag = tag_of(show, clip);
        if !resumes {
            self.exports.retain(|cached, export| *cached != key || export.tag == tag);
        }
        self.exports.get(key, self.index(show, clip, tag)).await
    }

    async fn index(&self, show: &Show, clip: Clip, tag: String) -> io::Result<Arc<Export>> {
        let _turn = INDEXING.acquire().await;
        let selection = self.select(show, clip, Detail::Export).await?;
        let mut charge = self.budget.charge();
        let builder = match show.newest.playlist {
            Some(_) => self.index_ts(&selection.segments, &mut charge).await?,
            None => self.index_tables(&selection.segments, &mut charge).await?,
        };
        let Builder { index, mut pieces } = builder;
        pieces.shrink_to_fit();
        let header = index.finish(selection.skipped, selection.duration);
        let header_bytes = header.iter().map(|piece| piece.len() as u64).sum();
        Ok(Export { tag, header, header_bytes, pieces, _charge: charge }.into())
    }

    async fn index_tables(&self, segments: &[Located], charge: &mut FileCharge) -> io::Result<Builder> {
        let read = |Located { head, holder, segment, .. }: &Located| {
            self.read(*holder, head.segment_file(segment.file), Some(0..segment.table_bytes as u64))
        };
        let mut tables = stream::iter(segments).map(read).buffered(CONCURRENT_READS).zip(stream::iter(segments));
        let mut builder = Builder::default();
        let mut previous = None;
        while let Some((table, located)) = tables.next().await {
            let table = match table {
                // The rest is worth having without one that was lost.
                Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof) => {
                    continue;
                }
                table => stored::read_table(&mut &table?[..]).map_err(damaged)?,
            };
            let follows = previous.is_some_and(|previous| located.segment.follows(previous));
            if follows || !located.segment.is_dependent {
                builder.add(located, 1, &table, follows)?;
                charge.resize(builder.bytes())?;
                previous = Some(&located.segment);
            }
            tokio::task::consume_budget().await;
        }
        Ok(builder)
    }

    /// Pictures can be read only from a keyframe on, so a segment without one is a piece with those before it.
    async fn index_ts(&self, segments: &[Located], charge: &mut FileCharge) -> io::Result<Builder> {
        let read = |located: &Located| self.read(located.holder, located.head.segment_file(located.segment.file), None);
        let mut files = stream::iter(segments).map(read).buffered(CONCURRENT_WHOLE_READS);
        let mut builder = Builder::default();
        let mut group = Vec::new();
        for index in 0..=segments.len() {
            let file = files.try_next().await?;
            let follows = |index: usize| {
                index > 0 && {
                    let [before, segment] = [index - 1, index].map(|index| &segments[index].segment);
                    segment.follows(before) && segment.file == before.file + 1
                }
            };
            let count = group.len() as u64;
            let joins = file.as_ref().is_some_and(|file| follows(index) && !ts::starts_with_keyframe(file));
            if count > 0 && (!joins || count == MAX_SEGMENTS_PER_KEYFRAME) {
                let first = index - group.len();
                let samples = demux(std::mem::take(&mut group)).await?;
                let table: Vec<_> = samples.iter().map(|sample| (sample.clone(), sample.frame.data.len())).collect();
                builder.add(&segments[first], count, &table, follows(first))?;
                charge.resize(builder.bytes())?;
            }
            group.extend(file);
        }
        Ok(builder)
    }

    /// `range` must lie within the export. Its memory is set aside now, so that no other reader can make it break off.
    pub(super) fn stream(
        self: Arc<Self>,
        export: Arc<Export>,
        range: Range<u64>,
    ) -> io::Result<impl Stream<Item = io::Result<Bytes>>> {
        let mut charge = self.budget.charge();
        charge.resize(if range.is_empty() { 0 } else { (READ_AHEAD + 1) * export.largest_piece() })?;
        let budget = FileBudget::prepaid();
        let first = export.block_at(range.start);
        let count = if range.is_empty() { 0 } else { export.block_at(range.end - 1) + 1 };
        let read = move |block| {
            let _paid = &charge;
            let budget = budget.clone();
            let recordings = self.clone();
            let export = export.clone();
            async move {
                let (start, data) = recordings.block(&budget, &export, block).await?;
                let within = |at: u64| at.saturating_sub(start).min(data.len() as u64) as usize;
                Ok(data.slice(within(range.start)..within(range.end)))
            }
        };
        Ok(stream::iter(first..count).map(read).buffered(READ_AHEAD))
    }

    /// A piece of the header or of the media, and where it begins.
    pub(super) async fn block(&self, budget: &FileBudget, export: &Export, block: usize) -> io::Result<(u64, Bytes)> {
        if let Some(data) = export.header.get(block) {
            return Ok((export.header[..block].iter().map(|piece| piece.len() as u64).sum(), data.clone()));
        }
        let index = block - export.header.len();
        let Piece { head, holder, files, chunk } = export.pieces.get(index).ok_or(io::ErrorKind::UnexpectedEof)?;
        let start = index.checked_sub(1).map_or(0, |before| export.pieces[before].chunk.end);
        let files =
            stream::iter(files.clone()).then(|file| self.read_within(budget, *holder, head.segment_file(file), None));
        let files: Vec<_> = files.try_collect().await?;
        let samples =
            if head.playlist.is_some() { demux(files).await? } else { stored::read(&files[0]).map_err(damaged)? };
        let data = chunk.write(&samples);
        if data.len() as u64 != chunk.end - start {
            return Err(damaged(MediaError::Broken("a segment has changed")));
        }
        Ok((export.header_bytes + start, budget.hold(data.into())?))
    }
}
