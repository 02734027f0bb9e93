//! The part of a recording that a client asks for.

use std::{io, time::UNIX_EPOCH};

use weir_media::{Micros, SECOND};

use super::{Hole, Show};

/// No playlist or MP4 is longer, since its index is in memory.
pub const LONGEST_CLIP: Micros = 24 * 3600 * SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ClipTime {
    /// On the recording's clock: from its first frame, even if that is deleted, and without its breaks.
    Offset(Micros),
    Date(Micros),
}

impl ClipTime {
    /// How far it lies after a point that has this offset and date.
    pub fn since(self, offset: Micros, date: Micros) -> Micros {
        match self {
            Self::Offset(own) => own.saturating_sub(offset),
            Self::Date(own) => own.saturating_sub(date),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Clip {
    pub from: Option<ClipTime>,
    pub to: Option<ClipTime>,
}

impl Clip {
    pub fn parse(parameter: impl Fn(&str) -> Option<String>) -> io::Result<Self> {
        let time = |name| {
            let Some(text) = parameter(name) else { return Ok(None) };
            let offset = text.parse().ok().filter(|seconds| (0.0..1e10).contains(seconds));
            let date = || humantime::parse_rfc3339_weak(&text).ok()?.duration_since(UNIX_EPOCH).ok();
            let time = offset.map(|seconds: f64| ClipTime::Offset((seconds * SECOND as f64) as Micros));
            let time = time.or_else(|| date().map(|date| ClipTime::Date(date.as_micros() as Micros)));
            let fix = || format!("{name}: write seconds, or a time in UTC such as 2030-01-31T20:15:00Z");
            time.map(Some).ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, fix()))
        };
        Ok(Self { from: time("from")?, to: time("to")? })
    }

    /// Fails if the clip may need a part that is damaged, or on a node which is away.
    pub fn check_whole(self, show: &Show) -> io::Result<()> {
        let is_needed = |Hole { offsets: (start, end), dates, .. }: &Hole| self.overlaps(*start, end - start, *dates);
        if show.lacking.iter().any(is_needed) { Err(io::ErrorKind::HostUnreachable.into()) } else { Ok(()) }
    }

    pub fn overlaps(self, offset: Micros, duration: Micros, dates: (Micros, Micros)) -> bool {
        self.from.is_none_or(|from| from.since(offset + duration, dates.1) < 0)
            && self.to.is_none_or(|to| to.since(offset, dates.0) > 0)
    }
}
