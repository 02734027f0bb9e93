//! Writes one recording's parts, and remembers what the next writer must know.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use weir_media::{MILLISECOND, Micros, stored};
use weir_protocol::{
    StreamId,
    recordings::{Clock, CutSegment, Head, PAGE_SEGMENTS, PartId, Purpose, RecordingId, SegmentKey},
};

use super::reader::Recordings;

/// It goes from one owner of the job to the next.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Progress {
    pub recording: RecordingId,
    /// No segment before this one is to be written.
    pub first: SegmentKey,
    pub last: SegmentKey,
    /// Up to here, whole segments are stored. It counts only while no node has died with them.
    pub done: Option<SegmentKey>,
    /// When the last frame came, in milliseconds since 1970.
    pub received_at: u64,
    /// The part to write next, and the file.
    pub part: PartId,
    pub file: u64,
    /// How many of the files before it have no keyframe.
    #[serde(default)]
    pub dependents: u64,
    /// Unset in a recording that version 0.2.0 began.
    pub clock: Option<Clock>,
}

/// A part ends at the first keyframe after it has reached either.
#[derive(Clone, Copy)]
pub(super) struct PartLimits {
    pub duration: Duration,
    pub bytes: u64,
}

pub(super) struct Writer<'a> {
    recordings: &'a Recordings,
    stream: StreamId,
    purpose: Purpose,
    pub progress: Progress,
    head: Option<Head>,
    /// [`Recordings::rotations`] when the part began.
    rotations: u64,
    _writing: Arc<RecordingId>,
}

impl Progress {
    pub fn begin(stream: &StreamId, first: &CutSegment, earlier: Option<&RecordingId>, fence: u64) -> Self {
        // Ids must rise, whatever the source's clock says.
        let floor = if let Some(RecordingId::Show { unix_millis, .. }) = earlier { unix_millis + 1 } else { 0 };
        let key = first.index.key;
        Self {
            recording: RecordingId::new(stream, floor.max((first.index.date / MILLISECOND).unsigned_abs())),
            first: key,
            last: key,
            done: None,
            received_at: 0,
            part: PartId { fence, number: 0 },
            file: 0,
            dependents: 0,
            clock: Some(Clock::default()),
        }
    }

    /// Takes from another account of the same recording what that knows of later segments.
    pub fn merge(mut self, other: Self) -> Self {
        if let Some((clock, other)) = self.clock.as_mut().zip(other.clock) {
            clock.merge(other);
        }
        Self {
            last: self.last.max(other.last),
            received_at: self.received_at.max(other.received_at),
            part: self.part.max(other.part),
            ..self
        }
    }

    /// Its last segment may not be whole, and is written again if the live window still has it.
    pub fn after(head: &Head) -> Option<Self> {
        let (_, last) = head.keys?;
        let file = head.newest.last().map_or(0, |segment| segment.file + 1);
        let dependents = head.newest.last().map_or(0, |segment| segment.dependents + u64::from(segment.is_dependent));
        let part = PartId { number: head.part.number + 1, ..head.part };
        Some(Self {
            recording: head.recording.clone(),
            first: last,
            last,
            done: None,
            received_at: head.received_at,
            part,
            file,
            dependents,
            clock: Clock::after(head),
        })
    }
}

impl<'a> Writer<'a> {
    pub fn new(recordings: &'a Recordings, stream: StreamId, purpose: Purpose, progress: Progress) -> Self {
        let _writing = recordings.begin_writing(progress.recording.clone());
        Self { recordings, stream, purpose, progress, head: None, rotations: 0, _writing }
    }

    /// Returns whether the segment is kept.
    pub async fn write(&mut self, cut: CutSegment, received_at: u64, limits: PartLimits) -> bool {
        let CutSegment { index: mut segment, samples, has_end, .. } = cut;
        let is_full = |head: &Head| {
            head.duration >= limits.duration.as_micros() as Micros
                || head.bytes >= limits.bytes
                || self.rotations != self.recordings.rotations.load(Relaxed)
        };
        // A segment that is written again goes into a later part, which then outranks its first try.
        let must_close = |head: &Head| {
            !segment.is_dependent && is_full(head) || head.keys.is_some_and(|(_, last)| last >= segment.key)
        };
        if self.head.as_ref().is_some_and(must_close) {
            self.close_part().await;
        }
        let mut head = self.take_head();
        let (file, table_bytes) = stored::write(&samples);
        drop(samples);
        segment.file = self.progress.file;
        segment.dependents = self.progress.dependents;
        segment.bytes = file.len();
        segment.table_bytes = table_bytes;
        self.progress.received_at = received_at;
        head.received_at = received_at;
        let is_kept = self.recordings.store.put(head.segment_file(segment.file), file.into()).await;
        if is_kept {
            self.progress.file += 1;
            self.progress.dependents += u64::from(segment.is_dependent);
            self.progress.last = segment.key;
            self.progress.done = if has_end { Some(segment.key) } else { self.progress.done };
            if let Some(clock) = &mut self.progress.clock {
                let offset = *head.offset.get_or_insert_with(|| clock.offset_of(&segment));
                clock.note(&segment, offset + head.duration);
            }
            head.push(segment);
            if head.newest.len() >= PAGE_SEGMENTS {
                self.write_page(&mut head).await;
            }
            self.put(head.file(), &head).await;
        }
        self.head = Some(head);
        is_kept
    }

    pub async fn close_part(&mut self) {
        if let Some(head) = self.head.take().filter(|head| head.keys.is_some()) {
            self.close(head).await;
        }
    }

    pub async fn finish(mut self) {
        let head = self.take_head();
        self.close(Head { is_last: true, ..head }).await;
    }

    fn take_head(&mut self) -> Head {
        self.head.take().unwrap_or_else(|| {
            let Progress { recording, part, received_at, .. } = self.progress.clone();
            self.progress.part.number += 1;
            self.rotations = self.recordings.rotations.load(Relaxed);
            Head { received_at, ..Head::new(recording, self.stream.clone(), self.purpose, part) }
        })
    }

    /// A closed head is small, since a list reads many.
    async fn close(&self, mut head: Head) {
        if !head.newest.is_empty() {
            self.write_page(&mut head).await;
        }
        head.is_closed = true;
        self.put(head.file(), &head).await;
    }

    /// If that fails, the head goes on listing the segments.
    async fn write_page(&self, head: &mut Head) {
        if self.put(head.page_file(head.pages), &head.newest).await {
            head.pages += 1;
            head.newest.clear();
        }
    }

    async fn put(&self, name: String, value: &impl Serialize) -> bool {
        let Ok(text) = serde_json::to_vec(value) else { return false };
        self.recordings.store.put(name, text.into()).await
    }
}
