//! Puts a recording together from the heads of its parts.

use std::sync::Arc;

use weir_media::Micros;

use super::{Head, Segment, SegmentKey};
use crate::Instance;

#[derive(Debug, Clone)]
pub struct Part {
    pub head: Arc<Head>,
    /// The node whose disk has it. Unset if this node can read it.
    pub holder: Option<Instance>,
    /// Its segments count up to, and not with, this one.
    pub until: Option<SegmentKey>,
    /// Of the segments that count.
    pub duration: Micros,
}

impl Part {
    pub fn new(head: Arc<Head>, holder: Option<Instance>) -> Self {
        Self { duration: head.duration, head, holder, until: None }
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
}

impl Show {
    /// `None` if it has no media.
    pub fn of(mut parts: Vec<Part>) -> Option<Self> {
        parts.sort_by_key(|part| (part.head.part, part.holder));
        parts.dedup_by_key(|part| part.head.part);
        let newest = parts.last()?.head.clone();
        let bytes = parts.iter().map(|part| part.head.bytes).fold(0, u64::saturating_add);
        let mut next = None::<(SegmentKey, Micros)>;
        let mut counted = Vec::new();
        for mut part in parts.into_iter().rev() {
            let Some((first, last)) = part.head.keys.filter(|(first, _)| next.is_none_or(|(next, _)| *first < next))
            else {
                continue;
            };
            if let Some((until, date)) = next.filter(|(until, _)| *until <= last) {
                part.until = Some(until);
                part.duration = date.saturating_sub(part.head.dates.0).clamp(0, part.head.duration.max(0));
            }
            next = Some((first, part.head.dates.0));
            counted.push(part);
        }
        counted.reverse();
        (!counted.is_empty()).then_some(Self { parts: counted, newest, bytes })
    }

    pub fn duration(&self) -> Micros {
        self.parts.iter().map(|part| part.duration).fold(0, Micros::saturating_add)
    }

    /// When its media begins and ends, since 1970.
    pub fn dates(&self) -> (Micros, Micros) {
        (self.parts[0].head.dates.0, self.parts[self.parts.len() - 1].head.dates.1)
    }
}
