//! The `moov` box: which tracks there are.

use bytes::{Buf, Bytes};

use super::{
    boxes::{all, children, find, wide},
    edits,
    entry::Entry,
    movie_track::MovieTrack,
    sample_entry::SampleEntry,
};
use crate::{CodedFrame, Frame, Kind, Language, MediaError, TrackAssembler};

#[derive(Clone)]
pub(crate) struct Movie {
    pub(super) tracks: Vec<MovieTrack>,
}

impl Movie {
    /// Declares the tracks, and adds the frames that the box itself lists to `entries`.
    /// It may list as many as there is `room` for, and uses that up.
    pub fn read(
        moov: &[u8],
        assembler: &mut TrackAssembler,
        entries: &mut Vec<Entry>,
        room: &mut usize,
    ) -> Result<Self, MediaError> {
        let most = entries.len() + *room;
        let mut tracks = Vec::new();
        let movie_scale = third_field(find(moov, &[b"mvhd"])?)?;
        let is_fragmented = find(moov, &[b"mvex"]).is_ok();
        for trak in all(moov, b"trak") {
            let Ok(table) = find(trak, &[b"mdia", b"minf", b"stbl"]) else { continue };
            let described =
                || children(find(table, &[b"stsd"]).ok().and_then(|list| list.get(8..)).unwrap_or_default());
            let codings = described().take(u8::MAX.into()).map(|(name, entry)| SampleEntry::read(name, entry));
            let codings: Vec<_> = codings.collect::<Result<_, _>>()?;
            let Some(Some(first)) = codings.first() else {
                let handler = find(trak, &[b"mdia", b"hdlr"])?.get(8..12).unwrap_or_default();
                match (handler, &described().next().unwrap_or_default().0) {
                    (_, b"encv" | b"enca") => assembler.note("a track is left out: it is encrypted".into()),
                    (b"vide" | b"soun" | b"sbtl" | b"subt" | b"clcp", name) => {
                        assembler.reject(&String::from_utf8_lossy(name))
                    }
                    _ => {}
                }
                continue;
            };
            if !assembler.has_room_after(tracks.len()) {
                break;
            }
            let id = tracks.len() as u8;
            let is_video = first.codec.kind() == Kind::Video;
            let header = find(trak, &[b"tkhd"])?;
            let media_header = find(trak, &[b"mdia", b"mdhd"])?;
            let packed = media_header.last_chunk().map_or(0, |[high, low, _, _]| u16::from_be_bytes([*high, *low]));
            first.declare(id, assembler)?;
            assembler.set_language(id, Language::from_packed(packed));
            assembler.set_rotation(id, if is_video { read_rotation(header) } else { 0 });
            let number = third_field(header)?;
            let timescale = third_field(media_header)?.into();
            let edits =
                find(trak, &[b"edts", b"elst"]).and_then(|list| edits::read(list, movie_scale.into(), timescale));
            let edits = edits.unwrap_or_default();
            let shift = if is_fragmented { edits::shift(&edits) } else { 0 };
            let defaults = read_defaults(moov, number).unwrap_or_default();
            let mut track =
                MovieTrack { id, number, timescale, codings, declared: 0, lead: 0, shift, defaults, next_ticks: 0 };
            let mut frames = super::table::read(table, &track, *room)?;
            *room = room.saturating_sub(frames.len());
            track.decode_before_showing(&mut frames);
            edits::apply(if is_fragmented { &[] } else { &edits }, &frames, is_video, entries, most)?;
            tracks.push(track);
        }
        assembler.retain(|id| usize::from(id) < tracks.len());
        Ok(Self { tracks })
    }

    pub fn add(&mut self, entry: &Entry, data: Bytes, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let Entry { track: id, dts, cts_offset, coding, is_key, .. } = *entry;
        let track = self.tracks.get_mut(usize::from(id)).ok_or(MediaError::UnknownTrack(id))?;
        let is_metadata = assembler.codec_of(id).is_some_and(|codec| codec.kind() == Kind::Meta);
        match track.codings.get(usize::from(coding)) {
            Some(None) => return Ok(()),
            Some(Some(other)) if std::mem::replace(&mut track.declared, coding) != coding => {
                other.declare(id, assembler)?
            }
            _ => {}
        }
        let cts_offset = cts_offset.into();
        let Some(Some(metadata)) = track.codings.first().filter(|_| is_metadata) else {
            return assembler.add(CodedFrame { track: id, dts, cts_offset, is_key, data });
        };
        let data = metadata.markup.map_or_else(|| data.clone(), |markup| markup.plain(&data).into());
        let duration = entry.duration.into();
        assembler.add_timed(Frame { track: id, dts, cts_offset, duration, data, ..Frame::default() });
        Ok(())
    }
}

/// From the first row of the matrix, which lies before the size at the end of a track's header.
fn read_rotation(header: &[u8]) -> u16 {
    let Some(matrix) = header.last_chunk::<44>() else { return 0 };
    let [cosine, sine, _, _, upright] = [0, 4, 8, 12, 16].map(|at| (&matrix[at..]).get_i32().signum());
    match (cosine, sine) {
        (0, 1) => 90,
        (-1, 0) if upright < 0 => 180,
        (0, -1) => 270,
        _ => 0,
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
