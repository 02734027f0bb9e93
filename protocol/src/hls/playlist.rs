//! Writes media playlists.

use std::{
    fmt::{self, Write},
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use weir_media::{Micros, Track, timed::Marks};

use super::cues;
use crate::encryption::{KeyId, Schedule};

/// Target durations: how far from the end parts are listed, and from how far back a delta leaves segments out.
const PARTS_LISTED: f64 = 3.0;
const SKIP_BOUNDARY: f64 = 6.0;
/// Where a player begins by itself.
const USUAL_HOLD_BACK: f64 = 3.0;

#[derive(Debug, Clone, PartialEq)]
pub struct PartEntry {
    pub uri: String,
    pub seconds: f64,
    pub is_independent: bool,
}

/// What a segment of CMAF has beyond one of MPEG-TS.
#[derive(Debug, Clone, PartialEq)]
pub struct Cmaf {
    /// The URI of its init segment.
    pub init: String,
    pub track: Arc<Track>,
    /// Where it begins on the clock of its frames, and where its run without a discontinuity does.
    pub time: Micros,
    pub since: Micros,
}

/// A segment, as HLS and DASH list it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Entry {
    /// Empty while only its parts are known.
    pub uri: String,
    pub sequence: u64,
    /// The discontinuity sequence number.
    pub discontinuity_sequence: u64,
    pub seconds: f64,
    /// Since 1970.
    pub date: Option<Micros>,
    pub cmaf: Option<Cmaf>,
    pub parts: Vec<PartEntry>,
    pub marks: Option<Marks>,
    /// It does not start with a keyframe.
    pub is_dependent: bool,
    /// The track sent nothing for it, and it only keeps the numbers in step.
    pub is_gap: bool,
    /// It has left the live window. Such entries may be thousands, so only those that begin a run have their date.
    pub is_stored: bool,
}

impl Entry {
    pub fn is_open(&self) -> bool {
        self.uri.is_empty()
    }
}

/// The newest part of another rendition.
#[derive(Debug, Clone, PartialEq)]
pub struct Report {
    pub uri: String,
    pub sequence: u64,
    pub part: usize,
}

#[derive(Debug, Default)]
pub struct LowLatency<'a> {
    pub part_seconds: f64,
    pub hold_back_seconds: f64,
    /// The URI of the next part.
    pub hint: Option<&'a str>,
    /// The date of that part's segment, if it is known.
    pub hint_date: Option<Micros>,
    /// A discontinuity comes before that part. hls.js gives up if it hears of that only later.
    pub breaks_next: bool,
    pub reports: &'a [Report],
    pub is_delta: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PlaylistType {
    /// It only grows.
    Event,
    Vod,
}

#[derive(Default)]
pub struct Playlist<'a> {
    pub target_seconds: u64,
    pub kind: Option<PlaylistType>,
    pub is_over: bool,
    /// Written as comments.
    pub notes: &'a [String],
    pub low_latency: Option<LowLatency<'a>>,
    /// Set if its files are encrypted.
    pub keys: Option<&'a Schedule>,
}

impl Playlist<'_> {
    /// The newest entries that follow each other, up to about `seconds` of them.
    pub fn tail<'e>(&self, entries: &'e [Entry], seconds: f64) -> &'e [Entry] {
        let wanted = seconds.max(3.0 * self.target_seconds as f64);
        let mut listed = 0.0;
        let is_edge = |pair: &[Entry]| {
            listed += if pair[1].is_open() { 0.0 } else { pair[1].seconds };
            listed >= wanted
                || pair[1].sequence != pair[0].sequence + 1
                || pair[1].discontinuity_sequence.wrapping_sub(pair[0].discontinuity_sequence) > 1
        };
        &entries[entries.windows(2).rposition(is_edge).map_or(0, |before| before + 1)..]
    }

    pub fn write(&self, entries: &[Entry]) -> String {
        let mut text = String::new();
        // Only a date beyond the year 9999 fails.
        let _ = self.write_head(&mut text, entries).and_then(|()| self.write_entries(&mut text, entries));
        text
    }

    fn write_head(&self, text: &mut String, entries: &[Entry]) -> fmt::Result {
        let first = entries.first();
        let target = self.target_seconds;
        let classic_version = if entries.iter().any(|entry| entry.cmaf.is_some()) { 6 } else { 3 };
        writeln!(text, "#EXTM3U\n#EXT-X-VERSION:{}", if self.low_latency.is_some() { 9 } else { classic_version })?;
        writeln!(text, "#EXT-X-TARGETDURATION:{target}")?;
        if let Some(LowLatency { part_seconds, hold_back_seconds, .. }) = self.low_latency {
            let skip = SKIP_BOUNDARY * target as f64;
            let control = format_args!("PART-HOLD-BACK={hold_back_seconds:.3},CAN-SKIP-UNTIL={skip:.1}");
            writeln!(text, "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,{control}")?;
            writeln!(text, "#EXT-X-PART-INF:PART-TARGET={part_seconds:.3}")?;
        }
        writeln!(text, "#EXT-X-MEDIA-SEQUENCE:{}", first.map_or(0, |first| first.sequence))?;
        writeln!(text, "#EXT-X-DISCONTINUITY-SEQUENCE:{}", first.map_or(0, |first| first.discontinuity_sequence))?;
        if let Some(kind) = self.kind {
            writeln!(text, "#EXT-X-PLAYLIST-TYPE:{}", if kind == PlaylistType::Vod { "VOD" } else { "EVENT" })?;
        }
        if let Some(offset) = self.start_offset(entries) {
            writeln!(text, "#EXT-X-START:TIME-OFFSET={offset:.3}")?;
        }
        self.notes.iter().try_for_each(|note| writeln!(text, "# {note}"))
    }

    /// Where not every segment has a keyframe, players are told of one that does.
    fn start_offset(&self, entries: &[Entry]) -> Option<f64> {
        const INSIDE: f64 = 0.05;
        if self.low_latency.is_some() || !entries.iter().any(|entry| entry.is_dependent) {
            return None;
        }
        let total: f64 = entries.iter().map(|entry| self.seconds(entry)).sum();
        let latest = if self.is_over { 0.0 } else { total - USUAL_HOLD_BACK * self.target_seconds as f64 };
        let starts =
            entries.iter().scan(0.0, |at, entry| Some((std::mem::replace(at, *at + self.seconds(entry)), entry)));
        let mut starts = starts.filter(|(_, entry)| !entry.is_dependent).map(|(start, _)| start);
        let first = starts.next()?;
        Some(starts.take_while(|start| *start <= latest).last().unwrap_or(first) + INSIDE)
    }

    fn seconds(&self, entry: &Entry) -> f64 {
        entry.seconds.min(self.target_seconds as f64 + 0.49)
    }

    fn write_entries(&self, text: &mut String, entries: &[Entry]) -> fmt::Result {
        let target = self.target_seconds as f64;
        let mut to_end: f64 = entries.iter().map(|entry| entry.seconds).sum();
        let mut discontinuity_sequence = entries.first().map_or(0, |first| first.discontinuity_sequence);
        let mut map = None;
        let mut key = None;
        let mut skipped = 0;
        let mut is_first = true;
        for (index, entry) in entries.iter().enumerate() {
            to_end -= entry.seconds;
            let has_broken = std::mem::replace(&mut discontinuity_sequence, entry.discontinuity_sequence)
                != entry.discontinuity_sequence;
            if self.low_latency.as_ref().is_some_and(|low| low.is_delta) && to_end > SKIP_BOUNDARY * target {
                skipped += 1;
                // A delta keeps the date ranges of the segments that it leaves out.
                cues::write_ranges(text, entry, index == 0)?;
                continue;
            }
            if skipped > 0 {
                writeln!(text, "#EXT-X-SKIP:SKIPPED-SEGMENTS={}", std::mem::take(&mut skipped))?;
            }
            if has_broken {
                text.push_str("#EXT-X-DISCONTINUITY\n");
            }
            if let Some(next) = self.keys.and_then(|keys| keys.at(entry.date)).filter(|next| Some(next.id) != key) {
                text.extend(next.systems.iter().map(|system| system.hls.as_str()));
                (key, map) = (Some(next.id), None);
            }
            if let Some(uri) = entry.cmaf.as_ref().map(|cmaf| &cmaf.init).filter(|uri| Some(*uri) != map) {
                writeln!(text, "#EXT-X-MAP:URI=\"{}{uri}\"", Prefix(key))?;
                map = Some(uri);
            }
            let is_dated = std::mem::take(&mut is_first) || has_broken || !entry.is_stored;
            if let Some(date) = entry.date.filter(|_| is_dated) {
                writeln!(text, "#EXT-X-PROGRAM-DATE-TIME:{}", date_time(date))?;
            }
            cues::write_ranges(text, entry, index == 0)?;
            cues::write_break(text, entry, entries[..index].iter().rfind(|before| !before.is_gap))?;
            self.write_entry(text, entry, Prefix(key), to_end < PARTS_LISTED * target)?;
        }
        if let Some(LowLatency { hint, hint_date, breaks_next, reports, .. }) =
            self.low_latency.as_ref().filter(|_| !self.is_over)
        {
            text.extend(breaks_next.then_some("#EXT-X-DISCONTINUITY\n"));
            // A part under another key needs tags before it, so it gets no hint.
            if let Some(uri) =
                hint.filter(|_| self.keys.and_then(|keys| keys.at(*hint_date)).map(|next| next.id) == key)
            {
                writeln!(text, "#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"{}{uri}\"", Prefix(key))?;
            }
            for Report { uri, sequence, part } in *reports {
                writeln!(text, "#EXT-X-RENDITION-REPORT:URI=\"{uri}\",LAST-MSN={sequence},LAST-PART={part}")?;
            }
        }
        text.write_str(if self.is_over { "#EXT-X-ENDLIST\n" } else { "" })
    }

    fn write_entry(&self, text: &mut String, entry: &Entry, key: Prefix, lists_parts: bool) -> fmt::Result {
        if let Some(low) = self.low_latency.as_ref().filter(|_| lists_parts) {
            for PartEntry { uri, seconds, is_independent } in &entry.parts {
                let independent = if *is_independent { ",INDEPENDENT=YES" } else { "" };
                writeln!(
                    text,
                    "#EXT-X-PART:DURATION={:.5},URI=\"{key}{uri}\"{independent}",
                    seconds.min(low.part_seconds)
                )?;
            }
        }
        if entry.is_open() {
            return Ok(());
        }
        let digits = if self.low_latency.is_some() { 5 } else { 3 };
        let gap = if entry.is_gap { "#EXT-X-GAP\n" } else { "" };
        writeln!(text, "{gap}#EXTINF:{:.digits$},\n{key}{}", self.seconds(entry), entry.uri)
    }
}

/// What stands before the name of a file that is encrypted with this key.
#[derive(Clone, Copy)]
pub struct Prefix(pub Option<KeyId>);

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|id| write!(f, "{id}."))
    }
}

pub(crate) fn date_time(date: Micros) -> impl fmt::Display {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_micros(date.max(0).unsigned_abs()))
}

/// Passes a token on to every URL of a playlist that has no query of its own, and no scheme as those of DRM systems
/// have. `query` must be URL-encoded.
pub fn with_query(playlist: &str, query: &str) -> String {
    const ATTRIBUTE: &str = "URI=\"";
    let mut text = String::with_capacity(2 * playlist.len());
    for line in playlist.lines() {
        let uri = match line.starts_with('#') {
            false => Some(0..line.len()),
            true => line.find(ATTRIBUTE).filter(|_| line.starts_with("#EXT")).and_then(|at| {
                let start = at + ATTRIBUTE.len();
                Some(start..start + line[start..].find('"')?)
            }),
        };
        match uri.filter(|uri| !uri.is_empty() && !line[uri.clone()].contains(['?', ':'])) {
            Some(uri) => text.extend([&line[..uri.end], "?", query, &line[uri.end..], "\n"]),
            None => text.extend([line, "\n"]),
        }
    }
    text
}
