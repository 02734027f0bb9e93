//! What an application adds to a live stream.

use serde::{Deserialize, Serialize};

use crate::{Language, Micros, SECOND, stamp::MAX_TIME};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Insert {
    Out { duration: Option<Micros> },
    In,
    Json(String),
    Subtitle { language: Language, text: String, duration: Micros },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimedInsert {
    pub insert: Insert,
    /// On the clock of the source's stamps.
    pub time: Micros,
    /// It is for a node that has joined since, and only tells of its track or of a break that goes on.
    pub is_repeat: bool,
}

impl TimedInsert {
    /// Whether its times can be computed with.
    pub fn is_sane(&self) -> bool {
        let duration = match self.insert {
            Insert::Out { duration } => duration.unwrap_or(0),
            Insert::Subtitle { duration, .. } => duration,
            Insert::In | Insert::Json(_) => 0,
        };
        (0..=MAX_TIME).contains(&self.time) && (0..=Insert::LONGEST_BREAK).contains(&duration)
    }
}

impl Insert {
    pub const LONGEST_BREAK: Micros = 24 * 3600 * SECOND;

    pub fn is_cue(&self) -> bool {
        matches!(self, Self::Out { .. } | Self::In)
    }

    pub fn bytes(&self) -> usize {
        size_of::<TimedInsert>()
            + match self {
                Self::Json(text) | Self::Subtitle { text, .. } => text.len(),
                _ => 0,
            }
    }

    fn has_track_of(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Subtitle { language, .. }, Self::Subtitle { language: other, .. }) => language.is(*other),
            (Self::Json(_), Self::Json(_)) => true,
            _ => self.is_cue() && other.is_cue(),
        }
    }

    fn without_text(&self) -> Self {
        match *self {
            Self::Json(_) => Self::Json(String::new()),
            Self::Subtitle { language, .. } => Self::Subtitle { language, text: String::new(), duration: 0 },
            _ => self.clone(),
        }
    }
}

/// For a source of fragments or RTP, among whose items no frame can be put. Its inserts travel with those items, and
/// each node makes the same frames of them.
#[derive(Default)]
pub(crate) struct Attacher {
    /// The last of each track.
    standing: Vec<TimedInsert>,
    segment: u64,
    /// The times at which a segment is to end.
    splices: Vec<Micros>,
}

impl Attacher {
    /// Returns what the item is to carry.
    pub fn attach(&mut self, new: Vec<TimedInsert>, segment: u64) -> Vec<TimedInsert> {
        let is_new_segment = std::mem::replace(&mut self.segment, segment) != segment;
        let mut carried = if is_new_segment { self.standing.clone() } else { Vec::new() };
        for timed in &new {
            let repeat = TimedInsert { insert: timed.insert.without_text(), time: timed.time, is_repeat: true };
            match self.standing.iter().position(|own| own.insert.has_track_of(&timed.insert)) {
                Some(place) => self.standing[place] = repeat,
                None if self.standing.len() < super::annotator::MAX_ADDED => self.standing.push(repeat),
                None => {}
            }
            match timed.insert {
                Insert::Out { duration } => self.splices = vec![timed.time, timed.time + duration.unwrap_or(0)],
                Insert::In => self.splices = vec![timed.time],
                _ => {}
            }
        }
        carried.extend(new);
        carried
    }

    /// For a keyframe: whether it must begin a segment.
    pub fn take_splice(&mut self, time: Micros) -> bool {
        self.splices.extract_if(.., |splice| *splice <= time).count() > 0
    }
}
