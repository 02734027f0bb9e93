//! The part of a recording that a client asks for.

use std::{io, time::UNIX_EPOCH};

use weir_media::{Micros, SECOND};
use weir_protocol::recordings::Show;

use super::reader::{Located, Recordings};

/// No playlist or MP4 is longer, since its index is in memory.
pub(super) const LONGEST: Micros = 24 * 3600 * SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Time {
    /// From the recording's start, without its breaks.
    Offset(Micros),
    Date(Micros),
}

impl Time {
    /// How far it lies after a point that has this offset and date.
    pub fn since(self, offset: Micros, date: Micros) -> Micros {
        match self {
            Self::Offset(own) => own - offset,
            Self::Date(own) => own - date,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Clip {
    pub from: Option<Time>,
    pub to: Option<Time>,
}

pub(super) struct Selection {
    /// The first begins with a keyframe.
    pub segments: Vec<Located>,
    /// How much of them lies before the clip, and how long that is if it ends early.
    pub skipped: Micros,
    pub duration: Option<Micros>,
}

fn wrong(text: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, text.into())
}

impl Clip {
    pub fn parse(parameter: impl Fn(&str) -> Option<String>) -> io::Result<Self> {
        let time = |name| {
            let Some(text) = parameter(name) else { return Ok(None) };
            let offset = text.parse().ok().filter(|seconds| (0.0..1e10).contains(seconds));
            let date = || humantime::parse_rfc3339_weak(&text).ok()?.duration_since(UNIX_EPOCH).ok();
            let time = offset.map(|seconds: f64| Time::Offset((seconds * SECOND as f64) as Micros));
            let time = time.or_else(|| date().map(|date| Time::Date(date.as_micros() as Micros)));
            time.map(Some)
                .ok_or_else(|| wrong(format!("{name}: write seconds, or a time in UTC such as 2030-01-31T20:15:00Z")))
        };
        Ok(Self { from: time("from")?, to: time("to")? })
    }

    fn overlaps(self, offset: Micros, duration: Micros, dates: (Micros, Micros)) -> bool {
        self.from.is_none_or(|from| from.since(offset + duration, dates.1) < 0)
            && self.to.is_none_or(|to| to.since(offset, dates.0) > 0)
    }
}

impl Recordings {
    pub(super) async fn select(&self, show: &Show, clip: Clip) -> io::Result<Selection> {
        const LONGEST_PART: Micros = 2 * 3600 * SECOND;
        let empty = || wrong("the recording has nothing between from and to");
        let too_long = || wrong("it is longer than 24 hours; choose a piece with from and to");
        let starts = show.parts.iter().scan(0, |end, part| Some((std::mem::replace(end, *end + part.duration), part)));
        let (starts, parts): (Vec<_>, Vec<_>) = starts
            .filter(|(start, part)| clip.overlaps(*start, part.duration, part.head.dates))
            .map(|(start, part)| (start, part.clone()))
            .unzip();
        if parts.iter().map(|part| part.duration).sum::<Micros>() > LONGEST + 2 * LONGEST_PART {
            return Err(too_long());
        }
        let mut segments = self.segments(&parts).await?;
        let advance =
            |end: &mut Micros, located: &Located| Some(std::mem::replace(end, *end + located.segment.duration));
        let offsets: Vec<_> = segments.iter().scan(*starts.first().ok_or_else(empty)?, advance).collect();
        let at = |index: usize| (offsets[index], &segments[index].segment);
        let is_inside = |index: &usize| {
            let (offset, segment) = at(*index);
            clip.overlaps(offset, segment.duration, (segment.date, segment.date + segment.duration))
        };
        let mut inside = (0..segments.len()).filter(is_inside);
        let first = inside.next().ok_or_else(empty)?;
        let last = inside.next_back().unwrap_or(first);
        let offset_of = |time: Time, index| {
            let (offset, segment) = at(index);
            offset + time.since(offset, segment.date).clamp(0, segment.duration.max(0))
        };
        let from = clip.from.map_or(offsets[first], |from| offset_of(from, first));
        let duration = clip.to.map(|to| offset_of(to, last) - from);
        if duration.is_some_and(|duration| duration <= 0) {
            return Err(empty());
        }
        if offsets[last] - from > LONGEST {
            return Err(too_long());
        }
        let keyframe = segments[..=first].iter().rposition(|located| !located.segment.is_dependent).unwrap_or(0);
        segments.truncate(last + 1);
        segments.drain(..keyframe);
        Ok(Selection { segments, skipped: from - offsets[keyframe], duration })
    }
}
