//! The `moov` box: which tracks there are.

use bytes::{Buf, Bytes};

use super::boxes::{all, children, find, wide};
use crate::{Codec, CodedFrame, Language, MediaError, Micros, SECOND, TrackAssembler, codec::opus, rescale, take};

/// A day of video with sound. A table can claim billions in a few bytes.
pub(super) const MAX_ENTRIES: usize = 8 << 20;

/// Where a frame is in the file.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Entry {
    pub at: u64,
    pub dts: Micros,
    pub size: u32,
    pub cts_offset: i32,
    pub track: u8,
    pub is_key: bool,
}

impl Entry {
    pub fn coded(self, data: Bytes) -> CodedFrame {
        CodedFrame { track: self.track, dts: self.dts, cts_offset: self.cts_offset.into(), is_key: self.is_key, data }
    }
}

pub(super) struct MovieTrack {
    pub id: u8,
    pub number: u32,
    timescale: i64,
    /// From the edit list.
    shift: Micros,
    /// A fragment's duration, size and flags of a sample, unless it states its own.
    pub defaults: [u32; 3],
    /// Where the last fragment ended.
    pub next_ticks: i64,
}

impl MovieTrack {
    pub fn entry(&self, at: u64, size: u32, ticks: i64, offset_ticks: i32, is_key: bool) -> Entry {
        let offset =
            rescale(offset_ticks.into(), self.timescale, SECOND).clamp(i32::MIN.into(), i32::MAX.into()) as i32;
        Entry {
            at,
            dts: rescale(ticks, self.timescale, SECOND) + self.shift,
            size,
            cts_offset: offset,
            track: self.id,
            is_key,
        }
    }
}

#[derive(Default)]
pub(crate) struct Movie {
    pub(super) tracks: Vec<MovieTrack>,
}

impl Movie {
    /// Declares the tracks, and adds the frames that the box itself lists to `entries`.
    pub fn read(moov: &[u8], assembler: &mut TrackAssembler, entries: &mut Vec<Entry>) -> Result<Self, MediaError> {
        let mut tracks = Vec::new();
        let movie_scale = third_field(find(moov, &[b"mvhd"])?)?;
        for trak in all(moov, b"trak") {
            let table = find(trak, &[b"mdia", b"minf", b"stbl"])?;
            let (name, entry) =
                children(find(table, &[b"stsd"])?.get(8..).unwrap_or_default()).next().unwrap_or_default();
            let Some((codec, init)) = read_sample_entry(name, entry)? else {
                if matches!(find(trak, &[b"mdia", b"hdlr"])?.get(8..12), Some(b"vide" | b"soun")) {
                    assembler.reject(&String::from_utf8_lossy(&name));
                }
                continue;
            };
            let id = tracks.len() as u8;
            let number = third_field(find(trak, &[b"tkhd"])?)?;
            assembler.declare(id, codec, &init)?;
            let media_header = find(trak, &[b"mdia", b"mdhd"])?;
            let packed = media_header.last_chunk().map_or(0, |[high, low, _, _]| u16::from_be_bytes([*high, *low]));
            assembler.set_language(id, Language::from_packed(packed));
            let timescale = third_field(media_header)?.into();
            let edits =
                find(trak, &[b"edts", b"elst"]).and_then(|list| read_shift(list, movie_scale.into(), timescale));
            let defaults = read_defaults(moov, number).unwrap_or_default();
            let track = MovieTrack { id, number, timescale, shift: edits.unwrap_or(0), defaults, next_ticks: 0 };
            super::table::read(table, &track, entries)?;
            tracks.push(track);
        }
        assembler.retain(|id| usize::from(id) < tracks.len());
        Ok(Self { tracks })
    }
}

/// What follows the two dates of a header: a timescale, or a track's number.
fn third_field(mut rest: &[u8]) -> Result<u32, MediaError> {
    let version = rest.try_get_u32()?;
    _ = wide(&mut rest, version)?;
    _ = wide(&mut rest, version)?;
    Ok(rest.try_get_u32()?)
}

fn read_defaults(moov: &[u8], number: u32) -> Option<[u32; 3]> {
    let is_wanted = |trex: &&[u8]| trex.get(4..8) == Some(&number.to_be_bytes());
    let mut rest = all(find(moov, &[b"mvex"]).ok()?, b"trex").find(is_wanted)?.get(12..24)?;
    Some([rest.get_u32(), rest.get_u32(), rest.get_u32()])
}

/// Only a delay and a start are followed, which is what keeps tracks in sync.
fn read_shift(mut rest: &[u8], movie_scale: i64, timescale: i64) -> Result<Micros, MediaError> {
    let version = rest.try_get_u32()?;
    let _ = rest.try_get_u32()?;
    let mut delay = 0;
    loop {
        let duration = wide(&mut rest, version)?;
        let start = wide(&mut rest, version)?;
        let _ = rest.try_get_u32()?;
        if start != -1 && start != u32::MAX.into() {
            return Ok(delay - rescale(start, timescale, SECOND));
        }
        delay = rescale(duration, movie_scale, SECOND);
    }
}

fn read_sample_entry(name: [u8; 4], entry: &[u8]) -> Result<Option<(Codec, Vec<u8>)>, MediaError> {
    let video = |config| Ok::<_, MediaError>(find(entry.get(78..).unwrap_or_default(), &[config])?.to_vec());
    // QuickTime's later versions have more fields, and wrap the config.
    let audio =
        entry.get(28 + [0, 16, 36][entry.get(9).map_or(0, |version| usize::from(*version) % 3)]..).unwrap_or_default();
    Ok(Some(match &name {
        b"avc1" | b"avc3" => (Codec::H264, video(b"avcC")?),
        b"hvc1" | b"hev1" => (Codec::H265, video(b"hvcC")?),
        b"av01" => (Codec::Av1, video(b"av1C")?),
        b"vp08" => (Codec::Vp8, Vec::new()),
        b"vp09" => (Codec::Vp9, Vec::new()),
        b"Opus" => (Codec::Opus, opus::from_box(find(audio, &[b"dOps"])?)),
        b"mp4a" => {
            let descriptor = find(audio, &[b"esds"]).or_else(|_| find(audio, &[b"wave", b"esds"]))?;
            return Ok(read_aac_config(descriptor).ok().map(|config| (Codec::Aac, config.into())));
        }
        _ => return Ok(None),
    }))
}

fn read_aac_config(mut rest: &[u8]) -> Result<&[u8], MediaError> {
    take(&mut rest, 4)?;
    loop {
        let tag = rest.try_get_u8()?;
        let mut length = 0;
        for _ in 0..4 {
            let byte = rest.try_get_u8()?;
            length = length << 7 | usize::from(byte & 0x7f);
            if byte & 0x80 == 0 {
                break;
            }
        }
        match tag {
            3 => _ = take(&mut rest, 3)?,
            4 if matches!(take(&mut rest, 13)?[0], 0x40 | 0x66..=0x68) => {}
            5 => return take(&mut rest, length),
            _ => return Err(MediaError::NotA("AAC")),
        }
    }
}
