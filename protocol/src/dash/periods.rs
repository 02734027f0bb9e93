//! Divides the renditions' segments into periods, and puts those of each period on a timeline.

use std::collections::BTreeMap;

use weir_media::{
    Kind, MILLISECOND, Measure, Micros, SECOND,
    timed::{Cue, Mark},
};

use crate::{
    encryption::Schedule,
    hls::{Cmaf, Entry, Rendition},
};

/// How many segments say how long the next will be, and by how much they may differ and still be steady.
const RECENT: usize = 8;
const JITTER: Micros = 50 * MILLISECOND;

pub struct Representation<'a> {
    pub rendition: Rendition,
    /// Its rates. Each period takes the track from its own segments.
    pub measure: &'a Measure,
    /// Leads from the manifest to the init segments.
    pub folder: &'a str,
    /// The URL of its segments: what leads to their folder, and their name with `$Time$`.
    pub template: (&'a str, String),
    pub entries: &'a [Entry],
    /// When the segment after the last entry begins, if that is known.
    pub next: Option<Micros>,
}

/// One rendition in one period.
pub(super) struct Timeline<'a> {
    pub of: &'a Representation<'a>,
    pub cmaf: &'a Cmaf,
    /// The start and the duration of each whole segment.
    pub segments: Vec<(Micros, Micros)>,
    /// The start of the segment that is being made.
    pub open: Option<Micros>,
    pub is_independent: bool,
    /// Each with its time.
    pub cues: Vec<(Micros, &'a Cue)>,
}

pub(super) struct Period<'a> {
    pub id: Micros,
    pub start: Micros,
    pub timelines: Vec<Timeline<'a>>,
}

impl Representation<'_> {
    fn segments(&self) -> impl DoubleEndedIterator<Item = (&Entry, &Cmaf)> + Clone {
        self.entries.iter().filter_map(|entry| Some((entry, entry.cmaf.as_ref()?)))
    }

    /// When its newest media ends.
    pub(super) fn end(&self) -> Option<Micros> {
        self.segments().next_back().map(|(entry, cmaf)| cmaf.time.saturating_add(micros(entry.seconds)))
    }
}

fn micros(seconds: f64) -> Micros {
    (seconds * SECOND as f64).round() as Micros
}

/// Those that have media after `from`. A period's tracks must never change, so it is left out until each has a whole
/// segment. One that only changes the key has the tracks of the last, so with `lists_open` it need not wait for that.
pub(super) fn periods<'a>(
    representations: &'a [Representation<'a>],
    from: Micros,
    keys: Option<&Schedule>,
    lists_open: bool,
) -> Vec<Period<'a>> {
    // By each period's id.
    let mut starts = BTreeMap::new();
    for representation in representations.iter().filter(|of| of.rendition.kind() != Kind::Meta) {
        let mut last = None::<(&Cmaf, Micros)>;
        for (_, cmaf) in representation.segments() {
            let since = cmaf.since.max(keys.map_or(Micros::MIN, |keys| keys.since(cmaf.time)));
            let (id, start) = match last.replace((cmaf, since)) {
                Some((last, its)) if its == since && last.track == cmaf.track => continue,
                Some((_, its)) if its == since => (cmaf.time, cmaf.time),
                // Players cut off what lies beyond a period's end, so a key's period begins with its first segment.
                Some(_) if since > cmaf.since => (since, cmaf.time),
                _ => (since, since),
            };
            starts.entry(id).and_modify(|known: &mut Micros| *known = start.min(*known)).or_insert(start);
        }
    }
    let ends = starts.values().copied().skip(1).chain([Micros::MAX]);
    let mut periods = Vec::<Period<'_>>::new();
    for ((&id, &start), end) in starts.iter().zip(ends) {
        let mut timelines = Vec::from_iter(representations.iter().filter_map(|of| Timeline::new(of, start..end, from)));
        // A segment that is announced before its first part may be the first of the next key.
        for timeline in &mut timelines {
            timeline.open.take_if(|open| keys.is_some_and(|keys| keys.since(*open) > start));
        }
        let goes_on = |last: &Period<'_>| {
            let clocks = |timelines: &[Timeline<'_>]| Vec::from_iter(timelines.iter().map(|own| own.cmaf.since));
            clocks(&last.timelines) == clocks(&timelines)
        };
        let is_early = lists_open && keys.is_some() && periods.last().is_some_and(goes_on);
        let has_media = |timeline: &Timeline<'_>| !timeline.segments.is_empty() || is_early && timeline.open.is_some();
        // Subtitles may begin at any time, and must not hold the period back.
        timelines.retain(|timeline| timeline.of.rendition.kind() != Kind::Meta || has_media(timeline));
        let period = Period { id, start, timelines };
        if period.timelines.iter().all(has_media) && (is_early || period.end() > from) {
            periods.push(period);
        }
    }
    periods
}

impl Period<'_> {
    pub fn end(&self) -> Micros {
        let lasts = self.timelines.iter().filter_map(|timeline| timeline.segments.last());
        lasts.map(|(start, duration)| start.saturating_add(*duration)).max().unwrap_or(Micros::MIN)
    }
}

impl<'a> Timeline<'a> {
    fn new(of: &'a Representation<'a>, period: std::ops::Range<Micros>, from: Micros) -> Option<Self> {
        let own = of.segments().filter(|(_, cmaf)| period.contains(&cmaf.time.max(cmaf.since)));
        let mut own = own.peekable();
        let (cmaf, segments, cues) = (own.peek()?.1, Vec::new(), Vec::new());
        let mut timeline = Self { of, cmaf, segments, open: None, is_independent: true, cues };
        let next = of.next.filter(|_| period.end == Micros::MAX);
        while let Some((entry, cmaf)) = own.next() {
            if timeline.segments.last().is_some_and(|(start, duration)| start.saturating_add(*duration) <= from) {
                timeline.cues.clear();
            }
            timeline.note_cues(entry, cmaf.time);
            if entry.is_open() {
                timeline.open = Some(cmaf.time);
                break;
            }
            // Sound is cut a little after the picture, so its own length does not reach the next start exactly.
            let end = match own.peek() {
                Some((later, its)) => (later.sequence == entry.sequence + 1).then_some(its.time),
                None => next,
            };
            let duration = end.map_or(micros(entry.seconds), |end| end.saturating_sub(cmaf.time)).max(1);
            if timeline.segments.last().is_some_and(|(start, duration)| start.saturating_add(*duration) <= from) {
                timeline.segments.clear();
            }
            timeline.segments.push((cmaf.time, duration));
            timeline.is_independent &= !entry.is_dependent;
            timeline.open = next;
        }
        Some(timeline)
    }

    fn note_cues(&mut self, entry: &'a Entry, time: Micros) {
        let Some(marks) = &entry.marks else { return };
        for mark in &marks.marks {
            let cue = match mark {
                Mark::During(_) if !self.cues.is_empty() => None,
                Mark::Out(cue) | Mark::During(cue) | Mark::Signal(cue) => Some(cue),
                Mark::In { cue, .. } => cue.as_ref(),
            };
            self.cues.extend(cue.map(|cue| (time.saturating_add(cue.date.saturating_sub(marks.date)), cue)));
        }
    }

    /// How long the open segment will last. Where a guess is too long, players skip media, and where it is too short,
    /// they fetch the segment twice.
    pub fn expected(&self) -> Micros {
        let run = self.of.segments().filter(|(_, cmaf)| cmaf.since == self.cmaf.since).map(|(_, cmaf)| cmaf.time);
        let starts = Vec::from_iter(run.chain(self.of.next).rev().take(RECENT + 1));
        let recent = starts.windows(2).map(|pair| pair[0].saturating_sub(pair[1]));
        let (shortest, longest) = (recent.clone().min().unwrap_or(SECOND), recent.max().unwrap_or(SECOND));
        if longest - shortest < JITTER { longest } else { shortest }.max(SECOND)
    }
}
