//! What cues mean for a segment. They are decided once, and stored with it, so that every playlist says the same.

use std::collections::VecDeque;

use base64::prelude::*;
use serde::{Deserialize, Serialize};

use crate::{Codec, MILLISECOND, Micros, SECOND, Sample};

/// Segments that begin at one picture may be dated this far apart.
const SLACK: Micros = 20 * MILLISECOND;
/// More than the longest segment has.
const MAX_LOGGED: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cue {
    pub id: u32,
    /// When its picture is shown, since 1970.
    pub date: Micros,
    /// How long before that the picture is decoded. A segment is dated by its first decode time.
    pub lead: Micros,
    pub duration: Option<Micros>,
    /// SCTE-35 as it came, in base64.
    pub section: String,
}

impl Cue {
    pub fn bytes(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(&self.section).unwrap_or_default()
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mark {
    /// A break begins with the segment.
    Out(Cue),
    /// The break that this cue began goes on.
    During(Cue),
    /// A break has ended. It has no `cue` if its time was up, and no `out` if it began unseen.
    In {
        out: Option<Cue>,
        cue: Option<Cue>,
    },
    Signal(Cue),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    /// That of the segment.
    pub date: Micros,
    pub marks: Vec<Mark>,
}

impl Marks {
    pub fn read(sample: &Sample) -> Option<Self> {
        let data = Some(&sample.frame.data).filter(|_| sample.track().codec == Codec::Marks)?;
        serde_json::from_slice(data).ok().filter(Self::is_sane)
    }

    /// For a segment of any length and rendition. `all` is in the order of its dates, and `previous` is the date of the
    /// segment before.
    pub fn at(all: &[Self], date: Micros, previous: Option<Micros>) -> Option<Self> {
        let count = |date: Micros| all.partition_point(|marks| marks.date <= date.saturating_add(SLACK));
        let (last, earlier) = all.get(count(previous.unwrap_or(date - SECOND / 2))..count(date))?.split_last()?;
        let events = earlier.iter().flat_map(|own| &own.marks).filter(|mark| !matches!(mark, Mark::During(_)));
        Some(Self { date, marks: events.chain(&last.marks).cloned().collect() })
    }

    /// The cue of the break that the segment is in.
    pub fn open_break(&self) -> Option<&Cue> {
        self.marks.iter().fold(None, |open, mark| match mark {
            Mark::Out(cue) | Mark::During(cue) => Some(cue),
            Mark::In { .. } => None,
            Mark::Signal(_) => open,
        })
    }

    /// A publisher may send any, and they are computed with.
    fn is_sane(&self) -> bool {
        let cues = self.marks.iter().flat_map(|mark| match mark {
            Mark::Out(cue) | Mark::During(cue) | Mark::Signal(cue) => [Some(cue), None],
            Mark::In { out, cue } => [out.as_ref(), cue.as_ref()],
        });
        let mut times =
            cues.flatten().flat_map(|cue| [cue.date, cue.lead, cue.duration.unwrap_or(0)]).chain([self.date]);
        times.all(|time| (0..1 << 56).contains(&time))
    }
}

/// Keeps the marks among a stream's frames until their segments are listed.
#[derive(Default)]
pub struct MarkLog(VecDeque<Marks>);

impl MarkLog {
    pub fn push(&mut self, sample: &Sample) {
        self.0.extend(Marks::read(sample));
        self.0.drain(..self.0.len().saturating_sub(MAX_LOGGED));
    }

    /// As [`Marks::at`].
    pub fn at(&mut self, date: Micros, previous: Option<Micros>) -> Option<Marks> {
        Marks::at(self.0.make_contiguous(), date, previous)
    }
}
