//! One track's sample table, for a file in one piece.

use std::ops::Range;

use bytes::{BufMut, Bytes};

use super::{
    boxes::{Name, boxed, words},
    write::{handler, media_information, sample_entry, timescale, track_header},
};
use crate::{Frame, Kind, Language, MILLISECOND, Micros, SECOND, Track, rescale};

const VERSION_1: u32 = 1 << 24;

/// Pairs of a count and a value, as `stts` and `ctts` have them.
#[derive(Default)]
struct Runs {
    closed: Vec<u8>,
    count: u32,
    value: u32,
}

impl Runs {
    fn push(&mut self, value: u32) {
        if self.value != value {
            self.close();
        }
        self.count += 1;
        self.value = value;
    }

    fn close(&mut self) {
        if self.count > 0 {
            self.closed.put_u32(std::mem::take(&mut self.count));
            self.closed.put_u32(self.value);
        }
    }
}

pub(super) struct TrackIndex {
    /// The first of its sample entries.
    pub track: Track,
    entries: Vec<Vec<u8>>,
    count: u32,
    durations: Runs,
    offsets: Runs,
    has_negative_offset: bool,
    sizes: Vec<u8>,
    keyframes: Vec<u8>,
    /// Each chunk's number, frame count and sample entry.
    chunks: Vec<u8>,
    /// From the start of the media.
    chunk_places: Vec<u64>,
    /// In ticks, as the next two are.
    first_dts: i64,
    last_dts: i64,
    last_duration: i64,
    /// When its first frame is shown, and when its last one ends.
    pub shown: (Micros, Micros),
}

/// A box as pieces, so that a large table is not copied for each box around it.
pub(super) fn wrap(name: &Name, pieces: impl IntoIterator<Item = Vec<Bytes>>) -> Vec<Bytes> {
    let mut pieces: Vec<_> = pieces.into_iter().flatten().collect();
    let size = 8 + pieces.iter().map(Bytes::len).sum::<usize>() as u32;
    pieces.insert(0, [&size.to_be_bytes()[..], name].concat().into());
    pieces
}

pub(super) fn piece(bytes: Vec<u8>) -> Vec<Bytes> {
    vec![bytes.into()]
}

fn table(name: &Name, fields: &[u32], mut rows: Vec<u8>) -> Vec<Bytes> {
    rows.shrink_to_fit();
    wrap(name, [piece(words(fields)), piece(rows)])
}

impl TrackIndex {
    pub fn new(track: &Track) -> Self {
        Self {
            track: track.clone(),
            entries: Vec::new(),
            count: 0,
            durations: Runs::default(),
            offsets: Runs::default(),
            has_negative_offset: false,
            sizes: Vec::new(),
            keyframes: Vec::new(),
            chunks: Vec::new(),
            chunk_places: Vec::new(),
            first_dts: 0,
            last_dts: 0,
            last_duration: 0,
            shown: (Micros::MAX, 0),
        }
    }

    pub fn bytes(&self) -> usize {
        let tables = [&self.durations.closed, &self.offsets.closed, &self.sizes, &self.keyframes, &self.chunks];
        tables.iter().map(|table| table.len()).sum::<usize>() + 16 * self.chunk_places.len()
    }

    /// When the next frame is due. `None` before the first.
    pub fn end(&self) -> Option<Micros> {
        (self.count > 0).then(|| self.micros(self.last_dts + self.last_duration))
    }

    pub fn begin_chunk(&mut self, track: &Track, frames: usize, place: u64) {
        let entry = sample_entry(track);
        let known = self.entries.iter().position(|known| *known == entry);
        self.entries.extend(known.is_none().then_some(entry));
        self.chunk_places.push(place);
        let number = known.map_or(self.entries.len(), |index| index + 1);
        self.chunks.extend(words(&[self.chunk_places.len(), frames, number].map(|field| field as u32)));
    }

    /// `dts` is on the file's clock. Audio that is nearly on time follows without a gap, as players will play it.
    pub fn push(&mut self, frame: &Frame, dts: Micros, size: usize) {
        let mut ticks = self.ticks(dts);
        let due = self.last_dts + self.last_duration;
        let is_audio = self.track.kind() == Kind::Audio;
        let mut duration = self.ticks(frame.duration).max(1);
        if self.count == 0 {
            self.first_dts = ticks;
        } else {
            let is_on_time = is_audio && (ticks - due).abs() <= self.last_duration * 2 / 3;
            ticks = if is_on_time { due } else { ticks.max(self.last_dts + 1) };
            self.durations.push((ticks - self.last_dts) as u32);
            // A live picture's duration is a generous guess.
            duration = if is_audio { duration } else { duration.min(ticks - self.last_dts) };
        }
        let offset = if is_audio { 0 } else { self.ticks(dts + frame.cts_offset) - ticks };
        self.offsets.push(offset as u32);
        self.has_negative_offset |= offset < 0;
        self.sizes.put_u32(size as u32);
        self.count += 1;
        if frame.is_key && !is_audio {
            self.keyframes.put_u32(self.count);
        }
        self.last_dts = ticks;
        self.last_duration = duration;
        self.shown =
            (self.shown.0.min(self.micros(ticks + offset)), self.shown.1.max(self.micros(ticks + offset + duration)));
    }

    /// Returns what writes the `trak` box, for media that begins at a place in the file. It is `shown` for that time.
    pub fn finish(mut self, id: u32, shown: Range<Micros>, is_alternative: bool) -> impl Fn(u64) -> Vec<Bytes> {
        let Range { start: from, end: to } = shown;
        self.durations.push(self.last_duration as u32);
        self.durations.close();
        self.offsets.close();
        let track = &self.track;
        let millis = |time: Micros| (time.max(0).unsigned_abs().div_ceil(MILLISECOND as u64)) as u32;
        let begin = self.micros(self.first_dts).max(from);
        let end = to.min(self.shown.1);
        let delay = rescale(begin - from, SECOND, 1000) as u32;
        let edit =
            |millis: u32, start: i64| [&words(&[0, millis])[..], &start.to_be_bytes(), &words(&[1 << 16])].concat();
        let mut edits = Vec::from_iter((delay > 0).then(|| edit(delay, -1)));
        edits.push(edit(millis(end - begin), (self.ticks(from) - self.first_dts).max(0)));
        let edits = boxed(b"edts", &[&boxed(b"elst", &[&words(&[VERSION_1, edits.len() as u32]), &edits.concat()])]);
        let place = (track.kind() == Kind::Audio).then_some(is_alternative.into());
        let header = piece([track_header(track, id, millis(end - from), place), edits].concat());
        let length = (self.last_dts + self.last_duration - self.first_dts).to_be_bytes();
        let language = words(&[u32::from(Language::packed(track.language)) << 16]);
        let clock = boxed(b"mdhd", &[&words(&[VERSION_1, 0, 0, 0, 0, timescale(track)]), &length, &language]);
        let media = piece([clock, handler(track)].concat());
        let information = piece(media_information(track));
        let count = |rows: &[u8], size: usize| (rows.len() / size) as u32;
        let mut tables = [
            table(b"stsd", &[0, self.entries.len() as u32], self.entries.concat()),
            table(b"stts", &[0, count(&self.durations.closed, 8)], self.durations.closed),
            table(b"stsc", &[0, count(&self.chunks, 12)], self.chunks),
            table(b"stsz", &[0, 0, self.count], self.sizes),
        ]
        .concat();
        if self.track.kind() == Kind::Video {
            let version = if self.has_negative_offset { VERSION_1 } else { 0 };
            tables.extend(table(b"ctts", &[version, count(&self.offsets.closed, 8)], self.offsets.closed));
            tables.extend(table(b"stss", &[0, count(&self.keyframes, 4)], self.keyframes));
        }
        let places = self.chunk_places;
        move |media_start| {
            let rows = places.iter().flat_map(|place| (media_start + place).to_be_bytes()).collect();
            let samples = wrap(b"stbl", [tables.clone(), table(b"co64", &[0, places.len() as u32], rows)]);
            wrap(
                b"trak",
                [header.clone(), wrap(b"mdia", [media.clone(), wrap(b"minf", [information.clone(), samples])])],
            )
        }
    }

    fn ticks(&self, time: Micros) -> i64 {
        rescale(time, SECOND, timescale(&self.track).into())
    }

    fn micros(&self, ticks: i64) -> Micros {
        rescale(ticks, timescale(&self.track).into(), SECOND)
    }
}
