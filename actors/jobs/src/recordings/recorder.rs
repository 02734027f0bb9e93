//! Decides which recording each segment of a stream goes into, if any.

use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep, timeout};
use weir_core::clock;
use weir_protocol::{
    digest,
    recordings::{CutSegment, PartId, Purpose, RecordingId, SegmentKey},
    rules::Policy,
};

use super::{
    query::Query,
    reader::Recordings,
    writer::{PartLimits, Progress, Writer},
};
use crate::scheduler::{Job, JobEnv};

const STORAGE_TIMEOUT: Duration = Duration::from_secs(3);
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(5);
const HANDOVER_CHECK: Duration = Duration::from_millis(250);
const LONGEST_PART: Duration = Duration::from_secs(3600);
/// Parts are what is deleted, so each is at most this share of the time, and of the size, that is kept.
const PARTS_PER_RETENTION: u32 = 4;
const PARTS_PER_DISK: u64 = 16;
/// A publish this young was the reason for the job, and is recorded from its start.
const NEW_PUBLISH: Duration = Duration::from_secs(5);
/// Segments from one keyframe on, that wait until the live edge is reached.
const MAX_HELD: usize = 16;

pub(super) struct Recorder<'a> {
    env: &'a JobEnv,
    recordings: &'a Recordings,
    job: &'a Job,
    purpose: Purpose,
    policy: Policy,
    writer: Option<Writer<'a>>,
    /// The stream's newest recording, and the last segment of one that is finished.
    earlier: Option<RecordingId>,
    finished_at: Option<SegmentKey>,
    /// The segment before the next, if the recording has it.
    previous: Option<SegmentKey>,
    /// Set while the live window from before the rule is read, of which only the last keyframe on is wanted.
    held: Option<Vec<CutSegment>>,
    received_at: u64,
}

impl<'a> Recorder<'a> {
    /// The job's last owner knows where the recording stands, unless it died. Storage knows too, unless its node is away.
    pub async fn resume(env: &'a JobEnv, recordings: &'a Recordings, job: &'a Job) -> Self {
        let purpose = if job.spec == Purpose::Rewind.folder() { Purpose::Rewind } else { Purpose::Recording };
        let query = Query { purpose, stream: Some(job.stream.clone()), newest_parts: Some(1), ..Query::default() };
        let read_newest = async || {
            let parts = timeout(STORAGE_TIMEOUT, recordings.survey(&query)).await.ok().and_then(Result::ok);
            let heads = parts.into_iter().flat_map(|survey| survey.parts).map(|part| part.head);
            heads.max_by_key(|head| (head.recording.to_string(), head.part))
        };
        let mut newest = read_newest().await;
        // No claim tells when the job of another site has handed over, but its last part does.
        let deadline = Instant::now() + HANDOVER_TIMEOUT;
        while env.node.sites.is_linked()
            && job.checkpoint().is_null()
            && newest.as_ref().is_some_and(|head| !head.is_closed && !recordings.is_abandoned(head))
            && Instant::now() < deadline
        {
            sleep(HANDOVER_CHECK).await;
            newest = read_newest().await.or(newest);
        }
        let stored = newest.as_ref().filter(|head| !head.is_last).and_then(|head| Progress::after(head));
        let saved = serde_json::from_value::<Progress>(job.checkpoint()).ok();
        let is_finished =
            |saved: &Progress| newest.as_ref().is_some_and(|head| head.is_last && head.recording == saved.recording);
        let mut saved = saved.filter(|saved| !is_finished(saved));
        // A checkpoint lags by seconds unless it was handed over, and a bucket lacks what waited in a dead node's spool.
        if let Some(Progress { done: None, clock: Some(clock), part, .. }) = &mut saved
            && !(env.store.is_local() && newest.as_ref().is_some_and(|head| head.part.fence >= part.fence))
        {
            clock.leave_room();
        }
        let progress = match (saved, stored) {
            (Some(saved), Some(stored)) if saved.recording == stored.recording => Some(saved.merge(stored)),
            (Some(saved), _) => Some(saved),
            // One that was left long ago is not finished once more.
            (None, stored) => stored.filter(|_| newest.as_ref().is_some_and(|head| !recordings.is_abandoned(head))),
        };
        let own_part = PartId { fence: job.fence.0, number: 0 };
        let progress = progress.map(|progress| Progress { part: progress.part.max(own_part), ..progress });
        Self {
            env,
            recordings,
            job,
            purpose,
            policy: env.media.policy(&job.stream),
            earlier: newest.as_ref().map(|head| head.recording.clone()),
            finished_at: None,
            previous: None,
            held: (progress.is_none() && purpose == Purpose::Recording).then(Vec::new),
            received_at: progress.as_ref().map_or(0, |progress| progress.received_at),
            writer: progress.map(|progress| Writer::new(recordings, job.stream.clone(), purpose, progress)),
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn note_frame(&mut self) {
        self.received_at = clock::unix_millis();
    }

    /// How long the stream may still stay silent. `None` if no recording is open.
    pub fn rest_of_break(&self) -> Option<Duration> {
        let silence = Duration::from_millis(clock::unix_millis().saturating_sub(self.received_at));
        self.writer.as_ref().map(|_| self.env.node.settings.recording_max_break.saturating_sub(silence))
    }

    pub async fn take(&mut self, segment: Option<CutSegment>) {
        let Some(segment) = segment else { return };
        let age = Duration::from_micros((self.job.fence.0 * 1000).saturating_sub(segment.index.key.0.micros));
        match &mut self.held {
            Some(held) if age > NEW_PUBLISH => {
                if !segment.index.is_dependent || held.len() == MAX_HELD {
                    held.clear();
                }
                held.push(segment);
            }
            _ => {
                self.held = None;
                self.write(segment).await;
            }
        }
    }

    /// All that the stream had before the job began is read.
    pub async fn catch_up(&mut self) {
        for segment in self.held.take().unwrap_or_default() {
            self.write(segment).await;
        }
    }

    /// Leaves the recording open for the next owner.
    pub async fn hand_over(&mut self) {
        let Some(mut writer) = self.writer.take() else { return };
        writer.close_part().await;
        // What a spool still holds may go with this node.
        let is_stored = self.recordings.store.flush(&digest(self.job.stream.as_str())).await;
        self.job.save_checkpoint(
            json!(Progress { done: writer.progress.done.filter(|_| is_stored), ..writer.progress }),
            false,
        );
    }

    pub async fn finish(&mut self) {
        let Some(writer) = self.writer.take() else { return };
        let id = writer.progress.recording.clone();
        self.finished_at = Some(writer.progress.last);
        self.previous = None;
        writer.finish().await;
        self.job.save_checkpoint(json!(null), true);
        if self.purpose == Purpose::Recording {
            self.recordings.store.flush(&digest(self.job.stream.as_str())).await;
            let headers =
                [("x-recording-id", &*id.to_string()), ("x-hls-path", &id.hls_path()), ("x-mp4-path", &id.mp4_path())];
            self.env.outbox.announce(&self.job.stream, "recording-finished", &headers);
        }
        self.earlier = Some(id);
    }

    async fn write(&mut self, segment: CutSegment) {
        let key = segment.index.key;
        let follows = self.previous.take().is_some() && segment.has_start;
        if let Some(Progress { first, last, done, received_at, .. }) =
            self.writer.as_ref().map(|writer| &writer.progress)
        {
            if key < *first || Some(key) <= *done {
                self.previous = Some(key).filter(|_| key >= *first || done.is_none() && first == last);
                return;
            }
            let pause = Duration::from_millis((key.0.micros / 1000).saturating_sub(*received_at));
            if key.0 > last.0 && pause > self.env.node.settings.recording_max_break {
                self.finish().await;
            }
        }
        let can_begin = segment.has_start && !segment.index.is_dependent;
        if !(follows && self.writer.is_some() || can_begin) || Some(key) < self.finished_at {
            return;
        }
        self.policy = self.env.media.policy(&self.job.stream);
        let limits = self.part_limits();
        let is_new = self.writer.as_ref().is_none_or(|writer| writer.progress.part.number == 0);
        let writer = self.writer.get_or_insert_with(|| {
            let progress = Progress::begin(&self.job.stream, &segment, self.earlier.as_ref(), self.job.fence.0);
            Writer::new(self.recordings, self.job.stream.clone(), self.purpose, progress)
        });
        let has_end = segment.has_end;
        if writer.write(segment, self.received_at, limits).await {
            self.previous = has_end.then_some(key);
        } else {
            self.job.set_error("a segment could not be stored; the log says why".into());
        }
        self.job.save_checkpoint(json!(Progress { done: None, ..writer.progress.clone() }), is_new);
    }

    fn part_limits(&self) -> PartLimits {
        let kept = super::retention::kept_for(self.purpose, &self.policy);
        PartLimits {
            duration: kept.map_or(LONGEST_PART, |kept| LONGEST_PART.min(kept / PARTS_PER_RETENTION)),
            bytes: self.env.node.settings.recording_max_size.map_or(u64::MAX, |size| size.0 as u64 / PARTS_PER_DISK),
        }
    }
}
