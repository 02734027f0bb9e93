//! Finds the segments of a clip.

use std::io;

use weir_media::{Micros, SECOND};
use weir_protocol::recordings::{Clip, ClipTime, LONGEST_CLIP, Part, Show};

use super::reader::{Detail, Located, Recordings};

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

impl Recordings {
    pub(super) async fn select(&self, show: &Show, clip: Clip, detail: Detail) -> io::Result<Selection> {
        const LONGEST_PART: Micros = 2 * 3600 * SECOND;
        /// Heads and segments may differ a little in what they add up to.
        const SLACK: Micros = 60 * SECOND;
        let empty = || {
            let [start, end] = [show.offset(), show.end()].map(|time| time as f64 / SECOND as f64);
            wrong(format!("the recording has nothing between from and to; it is kept from {start:.1} s to {end:.1} s"))
        };
        let too_long = || wrong("it is longer than 24 hours; choose a piece with from and to");
        let is_wanted = |part: &&Part| clip.overlaps(part.offset, part.duration, part.head.dates);
        let parts: Vec<_> = show.parts.iter().filter(is_wanted).cloned().collect();
        if parts.iter().map(|part| part.duration).sum::<Micros>() > LONGEST_CLIP + 2 * LONGEST_PART {
            return Err(too_long());
        }
        let mut segments = self.segments(&parts, detail).await?;
        let advance =
            |end: &mut Micros, located: &Located| Some(std::mem::replace(end, *end + located.segment.duration));
        // Where each is played, which is earlier than on the recording's clock once something is deleted.
        let offsets: Vec<_> = segments.iter().scan(0, advance).collect();
        let at = |index: usize| (segments[index].offset, &segments[index].segment);
        let is_inside = |index: &usize| {
            let (offset, segment) = at(*index);
            clip.overlaps(offset, segment.duration, (segment.date, segment.date + segment.duration))
        };
        let mut inside = (0..segments.len()).filter(is_inside);
        let first = inside.next().ok_or_else(empty)?;
        let last = inside.next_back().unwrap_or(first);
        let offset_of = |time: ClipTime, index| {
            let (offset, segment) = at(index);
            offsets[index] + time.since(offset, segment.date).clamp(0, segment.duration.max(0))
        };
        let from = clip.from.map_or(offsets[first], |from| offset_of(from, first));
        let duration = clip.to.map(|to| offset_of(to, last) - from);
        if duration.is_some_and(|duration| duration <= 0) {
            return Err(empty());
        }
        if offsets[last] + segments[last].segment.duration - from > LONGEST_CLIP + SLACK {
            return Err(too_long());
        }
        let keyframe = segments[..=first].iter().rposition(|located| !located.segment.is_dependent).unwrap_or(0);
        // A playlist's segment goes on to the next keyframe.
        let rest =
            segments[last + 1..].iter().take_while(|next| detail == Detail::Playlist && next.segment.is_dependent);
        segments.truncate(last + 1 + rest.count());
        segments.drain(..keyframe);
        Ok(Selection { segments, skipped: from - offsets[keyframe], duration })
    }
}
