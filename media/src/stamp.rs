//! What a source decides once, so that every node makes the same timeline and the same HLS segments of its items.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{MILLISECOND, MediaError, Micros, SECOND};

/// A segment's duration may pass the target by this much, and still rounds to it.
pub const ROUNDING: Micros = 490 * MILLISECOND;
pub(crate) const MAX_TIME: Micros = 1 << 58;
const MAX_PARTS: i64 = 64;

/// A playlist's target duration must never change, and a source's keyframe interval is not known beforehand. So a
/// stream is cut for three target durations at once, and a player is sent to the shortest that its keyframes fit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Tier {
    Short,
    Medium,
    Long,
}

impl Tier {
    pub const ALL: [Self; 3] = [Self::Short, Self::Medium, Self::Long];

    /// `shortest` is the configured one.
    pub fn target(self, shortest: Micros) -> Micros {
        shortest.max([0, 10 * SECOND, 22 * SECOND][self as usize])
    }
}

/// The segment that an item is in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    /// The HLS media sequence number.
    pub number: u64,
    pub start: Micros,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The number of the item's segment among the stream's MPEG-TS fragments.
    pub segment: u64,
    /// The HLS discontinuity sequence number.
    pub discontinuity_sequence: u64,
    /// When that segment starts.
    pub start: Micros,
    pub time: Micros,
    /// The wall clock at `start`, in microseconds since 1970.
    pub date: Micros,
    /// The date of the last discontinuity, at which a DASH period begins.
    pub since: Micros,
    /// By [`Tier`]. A video track is cut at its own keyframes, and any other track with the first video track.
    pub cuts: [Cut; 3],
}

impl Stamp {
    /// The segments that a fragment is served as: more than one if it is longer than the target duration.
    pub fn parts(seconds: f64, target: Micros) -> u64 {
        ((seconds * SECOND as f64 / (target + ROUNDING) as f64).ceil() as i64).clamp(1, MAX_PARTS) as u64
    }

    pub fn cut(&self, tier: Tier) -> Cut {
        self.cuts[tier as usize]
    }

    /// The wall clock at a time near the item's.
    pub fn date_at(&self, time: Micros) -> Micros {
        (self.date + time - self.start).max(1)
    }

    /// The same item, with its segment of that tier as `segment`.
    pub fn in_tier(self, tier: Tier) -> Self {
        let Cut { number, start } = self.cut(tier);
        Self { segment: number, start, date: self.date_at(start), ..self }
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}-{}-{}", self.segment, self.discontinuity_sequence, self.start, self.time, self.date)?;
        self.cuts.iter().try_for_each(|cut| write!(f, "-{}-{}", cut.number, cut.start))?;
        write!(f, "-{}", self.since)
    }
}

impl FromStr for Stamp {
    type Err = MediaError;

    fn from_str(text: &str) -> Result<Self, MediaError> {
        let mut numbers = text.split('-').map(|number| number.parse::<i64>().ok().filter(|number| *number <= MAX_TIME));
        let mut next = || numbers.next().flatten().ok_or(MediaError::NotA("a stamp"));
        let [segment, discontinuity_sequence, start, time] = [next()?, next()?, next()?, next()?];
        let date = next()?;
        let mut cuts = [Cut::default(); 3];
        for cut in &mut cuts {
            *cut = Cut { number: next()? as u64, start: next()? };
        }
        Ok(Self {
            segment: segment as u64,
            discontinuity_sequence: discontinuity_sequence as u64,
            start,
            time,
            date,
            since: next().unwrap_or(date),
            cuts,
        })
    }
}
