//! One media playlist and its files, which requests are answered from.

use std::{
    collections::{BTreeMap, VecDeque},
    io::Write,
    sync::{Arc, OnceLock},
};

use actix_web::http::StatusCode;
use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use parking_lot::Mutex;
use weir_core::http::{Body, Problem, SharedBody};
use weir_media::{Micros, Track};
use weir_protocol::{
    Position,
    encryption::{Schedule, Scheme},
    hls::{DatedName, Directives, Entry, FileName, LowLatency, Playlist, Rendition, Report, with_query},
};

/// Forms of one playlist that are kept, for viewers who share a token or need none.
const MAX_SERVED: usize = 8;
/// Another node may list a segment this far ahead of the newest one here.
const SEGMENTS_AHEAD: u64 = 3;

/// The newest part of each rendition of one muxer.
pub(super) type Reports = Arc<Mutex<BTreeMap<Rendition, Report>>>;

pub(super) struct PartRules {
    pub seconds: f64,
    pub hold_back_seconds: f64,
    /// When the next segment begins, from the end of the last until its first part.
    pub next_date: Option<Micros>,
    pub hint: Option<String>,
    pub breaks_next: bool,
    pub rendition: Rendition,
    pub reports: Reports,
}

/// The files of one entry.
pub(super) struct Files {
    /// The stream had got this far when the segment began.
    pub position: Position,
    pub init: Option<(FileName, Bytes)>,
    pub parts: Vec<(FileName, Bytes)>,
    pub segment: Option<(FileName, Arc<SharedBody>)>,
}

impl Files {
    pub fn none(position: Position) -> Self {
        Self { position, init: None, parts: Vec::new(), segment: None }
    }

    fn get(&self, wanted: FileName) -> Option<Body> {
        let whole = self.segment.iter().find(|(name, _)| *name == wanted).map(|(_, body)| Body::Shared(body.clone()));
        let mut others = self.parts.iter().rev().chain(&self.init);
        whole.or_else(|| others.find(|(name, _)| *name == wanted).map(|(_, data)| Body::Bytes(data.clone())))
    }
}

/// What a file is, as far as its encryption depends on that.
pub(super) struct Subject {
    /// Its own, where several lead to it.
    pub name: FileName,
    /// That of its segment.
    pub date: Micros,
    pub track: Option<Arc<Track>>,
}

impl Subject {
    pub fn of(name: FileName, entry: &Entry) -> Self {
        Self { name, date: entry.date.unwrap_or_default(), track: entry.cmaf.as_ref().map(|cmaf| cmaf.track.clone()) }
    }
}

pub(super) enum Served {
    Text(Bytes),
    /// It is not written yet, and needs the keys of these dates.
    NeedsKeys(Vec<Micros>),
}

pub(super) enum Found {
    Whole(Body, Subject),
    /// As much of a segment as its source sent, where the name does not say so. Another node may have more.
    CutShort(Body, Subject),
    /// The segment of this number is still being made.
    Open(u64),
    Missing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Full,
    Delta,
    WithoutParts,
}

/// What makes one answer differ from another.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct PlaylistOptions {
    pub form: Form,
    pub encryption: Option<Scheme>,
    pub takes_gzip: bool,
    pub query: Option<String>,
}

#[derive(Default)]
pub(super) struct Listing {
    pub entries: Vec<Entry>,
    /// One for each entry after those that only storage has.
    pub files: VecDeque<Files>,
    /// How far back it reaches by a rule. Zero without one.
    pub rewind_seconds: f64,
    /// Set once storage is known to have the segments from this one on.
    pub stored_from: Option<u64>,
    /// A playlist must not grow at its start, so the first requests wait briefly for storage.
    pub awaits_history: bool,
    /// Entries up to this one belong to a stream that has ended, and are kept only for players that lag.
    pub ended_at: Option<u64>,
    pub target_seconds: u64,
    pub listed_seconds: f64,
    pub notes: Arc<[String]>,
    pub parts: Option<PartRules>,
    /// False while the backlog is read.
    pub is_ready: bool,
    pub is_over: bool,
    /// Set once the muxer has stopped.
    pub failure: Option<Problem>,
    /// By [`Form`], and by their encryption. Each is written when it is first asked for after a change.
    texts: [[OnceLock<String>; 3]; 3],
    served: Mutex<Vec<(PlaylistOptions, Bytes)>>,
}

impl Listing {
    pub fn forget_texts(&mut self) {
        self.texts = Default::default();
        self.served.get_mut().clear();
    }

    /// How many of its first entries only storage has.
    pub fn stored(&self) -> usize {
        self.entries.len() - self.files.len()
    }

    /// Frees the oldest files. Their entries stay for as long as they can be rewound to.
    pub fn drop_files(&mut self, count: usize) {
        let stored = self.stored();
        self.files.drain(..count);
        for entry in &mut self.entries[stored..stored + count] {
            entry.is_stored = true;
            entry.parts = Vec::new();
        }
        let mut to_end: f64 = self.entries.iter().map(|entry| entry.seconds).sum();
        let is_expired = |entry: &&Entry| {
            to_end -= entry.seconds;
            to_end >= self.rewind_seconds || self.stored_from.is_none_or(|from| entry.sequence < from)
        };
        let expired = self.entries[..stored + count].iter().take_while(is_expired).count();
        self.entries.drain(..expired);
    }

    /// Whether it is long or often fetched, and so worth compressing.
    pub fn is_compressed(&self) -> bool {
        self.parts.is_some() || self.rewind_seconds > 0.0
    }

    /// `None` while the request must wait.
    pub fn playlist(
        &self,
        directives: Directives,
        options: &PlaylistOptions,
        keys: Option<&Schedule>,
    ) -> Option<Result<Served, Problem>> {
        let last = self.entries.last().filter(|_| self.has_segment())?;
        match self.parts.as_ref().filter(|_| !self.is_over).map(|parts| directives.are_met(last, parts.seconds)) {
            Some(Ok(false)) => None,
            Some(Err(bad)) => Some(Err(Problem::new(StatusCode::BAD_REQUEST, bad))),
            Some(Ok(true)) | None => Some(Ok(self.serve(options, keys))),
        }
    }

    /// `None` while the file may still come.
    pub fn file(&self, name: FileName) -> Option<Found> {
        let (sequence, part) = match name {
            FileName::IndexSegment(name) => (Some(name.sequence), None),
            FileName::LiveSegment(sequence) => (Some(sequence), None),
            FileName::Dated(_, name) => return self.dated_segment(name),
            FileName::Media(_, name) => (Some(name.sequence), name.part),
            _ => (None, None),
        };
        let all = self.entries[self.stored()..].iter().zip(&self.files).rev();
        let mut candidates = all.filter(|(entry, _)| sequence.is_none_or(|sequence| entry.sequence == sequence));
        if let Some((body, entry)) = candidates.find_map(|(entry, files)| Some((files.get(name)?, entry))) {
            return Some(Found::Whole(body, Subject::of(name, entry)));
        }
        let may_come = match (self.entries.last(), sequence) {
            (Some(last), Some(sequence)) if sequence == last.sequence => {
                last.is_open() && part.is_none_or(|part| part as usize >= last.parts.len())
            }
            (Some(last), Some(sequence)) => (1..=SEGMENTS_AHEAD).contains(&sequence.wrapping_sub(last.sequence)),
            (_, None) if self.stored() > 0 => {
                let init = name.to_string();
                !self.entries[..self.stored()]
                    .iter()
                    .any(|entry| entry.cmaf.as_ref().is_some_and(|cmaf| cmaf.init.starts_with(&init)))
            }
            _ => true,
        };
        (self.is_over || self.is_ready && !may_come).then_some(Found::Missing)
    }

    /// One that is not older than all in memory is waited for even if it cannot come: ffmpeg would ask again at once.
    fn dated_segment(&self, wanted: DatedName) -> Option<Found> {
        let mut all = self.entries[self.stored()..].iter().zip(&self.files).rev();
        let Some((entry, files)) =
            all.find(|(entry, _)| entry.cmaf.as_ref().is_some_and(|own| own.time <= wanted.date))
        else {
            return (self.is_ready && !self.files.is_empty()).then_some(Found::Missing);
        };
        entry.date.filter(|date| wanted.is_of(*date))?;
        let Some((name @ FileName::Dated(_, own), body)) = &files.segment else {
            return wanted.cut_short.is_none().then_some(Found::Open(entry.sequence));
        };
        Some(match wanted.cut_short {
            same if same == own.cut_short => Found::Whole(Body::Shared(body.clone()), Subject::of(*name, entry)),
            None => Found::CutShort(Body::Shared(body.clone()), Subject::of(*name, entry)),
            Some(_) => Found::Missing,
        })
    }

    /// Whether a playlist can be written of it.
    pub fn has_segment(&self) -> bool {
        self.is_ready && !self.awaits_history && self.listed().first().is_some_and(|first| !first.is_open())
    }

    pub fn listed(&self) -> &[Entry] {
        &self.entries[self.entries.partition_point(|entry| Some(entry.sequence) <= self.ended_at)..]
    }

    /// Those of its segments.
    pub fn dates(&self) -> impl Iterator<Item = Micros> {
        self.listed().iter().filter_map(|entry| entry.date)
    }

    fn serve(&self, options: &PlaylistOptions, keys: Option<&Schedule>) -> Served {
        if let Some((_, body)) = self.served.lock().iter().find(|(served, _)| served == options) {
            return Served::Text(body.clone());
        }
        let text = &self.texts[options.form as usize][options.encryption.map_or(0, |scheme| scheme as usize + 1)];
        if options.encryption.is_some() && text.get().is_none() && !keys.is_some_and(|keys| keys.covers(self.dates())) {
            return Served::NeedsKeys(self.dates().collect());
        }
        let text = text.get_or_init(|| self.write(options.form, keys));
        let text = options.query.as_ref().map_or_else(|| text.clone(), |query| with_query(text, query));
        let body = Bytes::from(if options.takes_gzip && self.is_compressed() { gzip(&text) } else { text.into() });
        let mut served = self.served.lock();
        if served.len() < MAX_SERVED {
            served.push((options.clone(), body.clone()));
        }
        Served::Text(body)
    }

    fn write(&self, form: Form, keys: Option<&Schedule>) -> String {
        let others = |parts: &PartRules| -> Vec<Report> {
            let reports = parts.reports.lock();
            reports
                .iter()
                .filter(|(rendition, _)| **rendition != parts.rendition)
                .map(|(_, report)| report.clone())
                .collect()
        };
        let reports = self.parts.as_ref().map(others).unwrap_or_default();
        let low_latency = self.parts.as_ref().filter(|_| form != Form::WithoutParts).map(|parts| LowLatency {
            part_seconds: parts.seconds,
            hold_back_seconds: parts.hold_back_seconds,
            hint: parts.hint.as_deref(),
            hint_date: self.entries.last().filter(|last| last.is_open()).map_or(parts.next_date, |open| open.date),
            breaks_next: parts.breaks_next,
            reports: &reports,
            is_delta: form == Form::Delta,
        });
        let playlist = Playlist {
            target_seconds: self.target_seconds,
            kind: None,
            is_over: self.is_over,
            notes: &self.notes,
            low_latency,
            keys,
        };
        let listed = match self.listed() {
            [whole @ .., last] if form == Form::WithoutParts && last.is_open() => whole,
            listed => listed,
        };
        playlist.write(playlist.tail(listed, self.listed_seconds.max(self.rewind_seconds)))
    }
}

pub(super) fn missing_file() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "the stream has no such segment")
}

pub(super) fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).expect("writing to memory cannot fail")
}
