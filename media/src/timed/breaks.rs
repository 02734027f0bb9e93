//! Follows a stream's cues, and says what they mean for each segment. All times are dates.

use std::collections::VecDeque;

use base64::prelude::*;

use super::{
    Cue, Mark,
    scte35::{self, Action, Splice},
};
use crate::{MILLISECOND, Micros, SECOND};

/// A picture that is shown this much before a splice point is the one that it means.
const TOLERANCE: Micros = 10 * MILLISECOND;
/// How long past its planned end a break waits for the cue that is to end it.
const OVERTIME: Micros = 60 * SECOND;
/// Encoders send a cue several times, and a copy that says "at once" has a later time.
const REPEAT_WINDOW: Micros = 10 * SECOND;
const MAX_CUES: usize = 32;

#[derive(Default)]
pub(super) struct Breaks {
    /// In the order of their dates.
    pending: VecDeque<(Splice, Cue)>,
    seen: VecDeque<(Splice, Micros)>,
    open: Option<(Splice, Cue)>,
}

impl Breaks {
    /// Returns false for a copy of one that it has had, and for what means nothing.
    pub fn take(&mut self, section: &[u8], date: Micros) -> bool {
        let Some(splice) = scte35::read(section).filter(|splice| splice.action != Action::Nothing) else {
            return false;
        };
        if splice.action == Action::Cancel {
            self.pending.retain(|(pending, _)| pending.id != splice.id);
            self.seen.retain(|(seen, _)| seen.id != splice.id);
            return false;
        }
        let is_same =
            |other: &Splice| (other.id, other.action, other.level) == (splice.id, splice.action, splice.level);
        let window = if splice.ticks.is_some() { TOLERANCE } else { REPEAT_WINDOW };
        if self.seen.iter().any(|(seen, at)| is_same(seen) && (date - at).abs() <= window)
            || self.open.as_ref().is_some_and(|(open, _)| is_same(open))
            || self.pending.len() >= MAX_CUES
        {
            return false;
        }
        // A cue that is sent again with another time has been moved.
        self.pending.retain(|(pending, _)| !is_same(pending) || splice.action == Action::Signal);
        self.seen.push_back((splice, date));
        self.seen.drain(..self.seen.len().saturating_sub(MAX_CUES));
        let cue =
            Cue { id: splice.id, date, lead: 0, duration: splice.duration, section: BASE64_STANDARD.encode(section) };
        self.pending.insert(self.pending.partition_point(|(_, earlier)| earlier.date <= date), (splice, cue));
        true
    }

    /// Goes on with a break that an earlier source, or the source of a ladder, has begun.
    pub fn adopt(&mut self, cue: Cue) {
        let is_known =
            |splice: &Splice| self.seen.iter().any(|(seen, _)| (seen.id, seen.action) == (splice.id, Action::Out));
        if let Some(splice) = scte35::read(&cue.bytes()).filter(|splice| self.open.is_none() && !is_known(splice)) {
            self.seen.push_back((splice, cue.date));
            self.open = Some((splice, cue));
        }
    }

    pub fn open_id(&self) -> Option<u32> {
        let pending = self.pending.iter().rev().find(|(splice, _)| splice.action == Action::Out);
        pending.or(self.open.as_ref()).map(|(splice, _)| splice.id)
    }

    /// Whether a keyframe that is shown then must begin a segment.
    pub fn is_due(&self, shown: Micros) -> bool {
        self.pending.front().is_some_and(|(_, cue)| cue.date <= shown + TOLERANCE) || self.is_over(shown)
    }

    fn is_over(&self, shown: Micros) -> bool {
        self.open.as_ref().is_some_and(|(splice, cue)| {
            let overtime = if splice.returns_by_itself { 0 } else { OVERTIME };
            cue.duration.is_some_and(|duration| cue.date + duration + overtime <= shown + TOLERANCE)
        })
    }

    /// For a segment that begins. `keyframe` has the date at which its first picture is shown, and that picture's lead.
    pub fn marks(&mut self, keyframe: Option<(Micros, Micros)>) -> Vec<Mark> {
        let mut marks = Vec::new();
        if let Some((shown, lead)) = keyframe {
            while let Some((splice, cue)) = self.pending.pop_front_if(|(_, cue)| cue.date <= shown + TOLERANCE) {
                self.apply(splice, Cue { lead: lead.max(0), ..cue }, &mut marks);
            }
            if self.is_over(shown) && !marks.iter().any(|mark| matches!(mark, Mark::Out(_))) {
                marks.push(Mark::In { out: self.open.take().map(|(_, out)| out), cue: None });
            }
        }
        if !marks.iter().any(|mark| matches!(mark, Mark::Out(_))) {
            marks.extend(self.open.as_ref().map(|(_, out)| Mark::During(out.clone())));
        }
        marks
    }

    /// A break may hold advertisements, which are signalled on another level.
    fn apply(&mut self, splice: Splice, cue: Cue, marks: &mut Vec<Mark>) {
        let is_inner = self.open.as_ref().is_some_and(|(open, _)| splice.level != open.level && splice.level != 0);
        if is_inner || splice.action == Action::Signal {
            return marks.push(Mark::Signal(cue));
        }
        let out = self.open.take().map(|(_, out)| out);
        if splice.action == Action::In {
            return marks.push(Mark::In { out, cue: Some(cue) });
        }
        marks.extend(out.map(|out| Mark::In { out: Some(out), cue: None }));
        marks.push(Mark::Out(cue.clone()));
        self.open = Some((splice, cue));
    }
}
