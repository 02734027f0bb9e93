//! Puts a recording together from the heads of its parts.

use std::sync::Arc;

use weir_media::{MILLISECOND, Micros, SECOND};

use super::{Head, RecordingId, Segment, SegmentKey};
use crate::Instance;

/// Parts that follow each other may differ by this much in where one ends and the next begins.
const SLACK: Micros = SECOND / 10;

#[derive(Debug, Clone)]
pub struct Part {
    pub head: Arc<Head>,
    /// The node whose disk has it. Unset if this node can read it.
    pub holder: Option<Instance>,
    /// Its segments count up to, and not with, this one.
    pub until: Option<SegmentKey>,
    /// Where it begins on the recording's clock.
    pub offset: Micros,
    /// Of the segments that count.
    pub duration: Micros,
}

impl Part {
    pub fn new(head: Arc<Head>, holder: Option<Instance>) -> Self {
        Self { offset: 0, duration: head.duration, head, holder, until: None }
    }

    pub fn end(&self) -> Micros {
        self.offset.saturating_add(self.duration)
    }

    pub fn accepts(&self, segment: &Segment) -> bool {
        self.until.is_none_or(|until| segment.key < until)
    }
}

#[derive(Debug, Clone)]
pub struct Show {
    /// In order. Each has a segment that counts, and there is at least one.
    pub parts: Vec<Part>,
    /// Of the latest part, which may have no segment.
    pub newest: Arc<Head>,
    /// With the files that do not count.
    pub bytes: u64,
    /// The holes whose parts may be on a node that is away. Whoever has looked for the parts sets them.
    pub lacking: Vec<Hole>,
}

/// A stretch of a recording that none of the parts at hand covers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hole {
    /// On the recording's clock, and since 1970.
    pub offsets: (Micros, Micros),
    pub dates: (Micros, Micros),
    /// The writer of the next part wrote the one before too, so no other node has that.
    pub is_within_a_run: bool,
}

impl Show {
    /// `None` if it has no media.
    pub fn of(mut parts: Vec<Part>) -> Option<Self> {
        parts.sort_by_key(|part| (part.head.part, part.holder));
        parts.dedup_by_key(|part| part.head.part);
        let newest = parts.last()?.head.clone();
        let bytes = parts.iter().map(|part| part.head.bytes).fold(0, u64::saturating_add);
        let mut next = None::<(SegmentKey, Arc<Head>)>;
        let mut counted = Vec::new();
        for mut part in parts.into_iter().rev() {
            let Some((first, last)) =
                part.head.keys.filter(|(first, _)| next.as_ref().is_none_or(|(next, _)| first < next))
            else {
                continue;
            };
            if let Some((until, later)) = next.filter(|(until, _)| *until <= last) {
                let (start, end) = part.head.offset.zip(later.offset).unwrap_or((part.head.dates.0, later.dates.0));
                part.until = Some(until);
                part.duration = end.saturating_sub(start).clamp(0, part.head.duration.max(0));
            }
            next = Some((first, part.head.clone()));
            counted.push(part);
        }
        counted.reverse();
        let mut end = None;
        for part in &mut counted {
            // Parts overlap if a writer took over from a dead node, and did not know of that one's last seconds.
            part.offset = part.head.offset.or(end).unwrap_or_else(|| offset_by_date(&part.head));
            end = Some(part.end());
        }
        (!counted.is_empty()).then_some(Self { parts: counted, newest, bytes, lacking: Vec::new() })
    }

    /// Where what is left of it begins on its clock.
    pub fn offset(&self) -> Micros {
        self.parts[0].offset
    }

    pub fn end(&self) -> Micros {
        self.parts[self.parts.len() - 1].end()
    }

    pub fn duration(&self) -> Micros {
        self.parts.iter().map(|part| part.duration).fold(0, Micros::saturating_add)
    }

    /// `is_up_to_date` tells that no part follows the newest, since that is being written or a publish ends with it.
    pub fn holes(&self, is_up_to_date: bool) -> Vec<Hole> {
        let mut holes = Vec::new();
        let mut previous = None::<&Part>;
        let end_of = |previous: Option<&Part>| previous.map_or((0, 0), |part| (part.end(), part.head.dates.1));
        for part in &self.parts {
            let head = &part.head;
            let (offset, date) = end_of(previous);
            let follows = match (head.offset, previous) {
                (Some(own), _) => own <= offset.saturating_add(SLACK),
                _ if head.playlist.is_some() => head.part.fence == previous.map_or(0, |part| part.head.part.fence + 1),
                (None, Some(_)) => head.dates.0 <= date.saturating_add(SLACK),
                (None, None) => part.offset == 0,
            };
            if !follows {
                // Without its own offset, nothing after the hole has its right place.
                holes.push(Hole {
                    offsets: (offset, head.offset.unwrap_or(Micros::MAX)),
                    dates: (date, head.dates.0),
                    is_within_a_run: head.part.number > 0,
                });
            }
            previous = Some(part);
        }
        // An encoder ends its playlist also when its job only moves. A last part without media may be another node's.
        let has_end = self.newest.is_last
            && self.newest.playlist.is_none()
            && previous.is_some_and(|last| last.head.received_at >= self.newest.received_at);
        if !has_end && !is_up_to_date {
            let (offset, date) = end_of(previous);
            holes.push(Hole { offsets: (offset, Micros::MAX), dates: (date, Micros::MAX), is_within_a_run: false });
        }
        holes
    }

    /// When its media begins and ends, since 1970.
    pub fn dates(&self) -> (Micros, Micros) {
        (self.parts[0].head.dates.0, self.parts[self.parts.len() - 1].head.dates.1)
    }
}

/// For the first part that is left, if it does not say where it begins. Breaks before it then count.
fn offset_by_date(head: &Head) -> Micros {
    let RecordingId::Show { unix_millis, .. } = head.recording else { return 0 };
    let offset = head.dates.0.saturating_sub((unix_millis as Micros).saturating_mul(MILLISECOND));
    if offset < SECOND / 2 { 0 } else { offset }
}
