//! A recording's clock, as its writers hand it on. It counts from the first frame, and leaves breaks out.

use serde::{Deserialize, Serialize};
use weir_media::{MILLISECOND, Micros};

use super::{Head, Segment, SegmentKey};

/// A new writer goes back no further than the live window, which seldom has more than one break.
const MAX_RUNS: usize = 16;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Clock {
    /// The latest runs of segments without a break, oldest first.
    runs: Vec<Run>,
    /// The last segment that is stored, and where it ends.
    end: Option<(SegmentKey, Micros)>,
    /// A writer that died may have stored later segments.
    #[serde(default)]
    may_be_behind: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Run {
    first: SegmentKey,
    /// The date at which the clock would have stood at 0, had there been no break since.
    origin: Micros,
}

impl Clock {
    /// As it stands at the end of a part. `None` if the part does not say.
    pub fn after(head: &Head) -> Option<Self> {
        let (_, last) = head.keys?;
        let end = head.offset?.saturating_add(head.duration);
        let runs = vec![Run { first: last, origin: head.dates.1.saturating_sub(end) }];
        Some(Self { runs, end: Some((last, end)), may_be_behind: false })
    }

    /// Takes from another copy what that knows of later segments.
    pub fn merge(&mut self, other: Self) {
        if other.end > self.end {
            let known = self.end.map(|(last, _)| last);
            self.runs.extend(other.runs.into_iter().filter(|run| Some(run.first) > known));
            self.end = other.end;
        }
    }

    /// Leaves room for all that the last writer can have stored since. The break before the next segment then counts.
    pub fn leave_room(&mut self) {
        self.may_be_behind = true;
    }

    /// Where a segment begins. One that is written again keeps its place.
    pub fn offset_of(&self, segment: &Segment) -> Micros {
        let Some((last, end)) = self.end else { return 0 };
        let run = self.runs.iter().rfind(|run| run.first <= segment.key).or(self.runs.first());
        match run {
            Some(run) if segment.key <= last => segment.date.saturating_sub(run.origin).clamp(0, end.max(0)),
            Some(run) if self.may_be_behind => segment.date.saturating_sub(run.origin).max(end),
            _ => end,
        }
    }

    /// The segment is stored at `offset`, and outranks all that was stored from there on.
    pub fn note(&mut self, segment: &Segment, offset: Micros) {
        let origin = segment.date.saturating_sub(offset);
        self.runs.retain(|run| run.first < segment.key);
        if self.runs.last().is_none_or(|run| run.origin.abs_diff(origin) > MILLISECOND as u64) {
            self.runs.push(Run { first: segment.key, origin });
        }
        self.runs.drain(..self.runs.len().saturating_sub(MAX_RUNS));
        self.end = Some((segment.key, offset.saturating_add(segment.duration)));
        self.may_be_behind = false;
    }
}
