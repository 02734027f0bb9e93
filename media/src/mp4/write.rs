use super::boxes::{boxed, words};
use crate::{
    Codec, Frame, Kind, Language, SECOND, Sample, Track,
    codec::{nal, opus, vpx},
    rescale,
};

/// With a codec's name, it is the MIME type of metadata that an encoder sends to a node.
pub(super) const METADATA_TYPE: &str = "application/x-weir-";
const UNIT_MATRIX: [u32; 9] = [0x1_0000, 0, 0, 0, 0x1_0000, 0, 0, 0, 0x4000_0000];

/// Why a track cannot be carried, if it cannot.
pub fn why_unsupported(track: &Track) -> Option<&'static str> {
    match track.codec {
        Codec::Vp8 => Some("players take VP8 only in WebM"),
        _ if track.kind() == Kind::Meta => Some("players take no metadata in MP4"),
        Codec::Alaw | Codec::Ulaw => Some("players take no G.711 in MP4, and it cannot be converted here"),
        Codec::Pcm => Some("players take no PCM in MP4, and it cannot be converted here"),
        _ => None,
    }
}

pub(super) fn timescale(track: &Track) -> u32 {
    if track.kind() == Kind::Audio { track.sample_rate } else { 90_000 }
}

/// The init segment. The frames' own headers are the same for any choice of tracks.
pub fn init(tracks: &[Track]) -> Vec<u8> {
    init_with(tracks, |track| [handler(track), sample_entry(track)])
}

/// `describe` gives a track's `hdlr` box and its sample entry.
pub(super) fn init_with(tracks: &[Track], describe: impl Fn(&Track) -> [Vec<u8>; 2]) -> Vec<u8> {
    let sounds = tracks.iter().filter(|track| track.kind() == Kind::Audio);
    let place = |track: &Track| sounds.clone().position(|sound| sound == track).filter(|_| sounds.clone().count() > 1);
    let defaults = |track: &Track| boxed(b"trex", &[&words(&[0, u32::from(track.id) + 1, 1, 0, 0, 0])]);
    let described: Vec<u8> = tracks.iter().flat_map(|track| trak(track, describe(track), place(track))).collect();
    let extended = boxed(b"mvex", &[&tracks.iter().flat_map(defaults).collect::<Vec<_>>()]);
    let movie = boxed(b"moov", &[&movie_header(0), &described, &extended]);
    [boxed(b"ftyp", &[b"iso5", &[0; 4], b"iso5iso6mp41"]), movie].concat()
}

pub(super) fn movie_header(millis: u32) -> Vec<u8> {
    let start = [0, 0, 0, 1000, millis, 0x1_0000, 0x100_0000, 0, 0];
    boxed(b"mvhd", &[&words(&[&start[..], &UNIT_MATRIX, &[0; 6], &[u32::MAX]].concat())])
}

/// `place` is that of a sound among several, which Apple's players would otherwise mix.
pub(super) fn track_header(track: &Track, id: u32, millis: u32, place: Option<usize>) -> Vec<u8> {
    const IN_MOVIE: u32 = 2;
    let flags = IN_MOVIE | u32::from(place.is_none_or(|place| place == 0));
    let group = u32::from(place.is_some());
    let volume = if track.kind() == Kind::Audio { 0x100_0000 } else { 0 };
    let size = [u32::from(track.width) << 16, u32::from(track.height) << 16];
    boxed(b"tkhd", &[&words(&[&[flags, 0, 0, id, 0, millis, 0, 0, group, volume][..], &matrix(track), &size].concat())])
}

pub(super) fn handler(track: &Track) -> Vec<u8> {
    boxed(b"hdlr", &[&[0; 8], [b"vide", b"soun", b"meta"][track.kind() as usize], &[0; 13]])
}

/// What `minf` holds before the sample table.
pub(super) fn media_information(track: &Track) -> Vec<u8> {
    let kind = match track.kind() {
        Kind::Video => boxed(b"vmhd", &[&words(&[1, 0, 0])]),
        Kind::Audio => boxed(b"smhd", &[&[0; 8]]),
        Kind::Meta => boxed(b"nmhd", &[&[0; 4]]),
    };
    [kind, boxed(b"dinf", &[&boxed(b"dref", &[&words(&[0, 1]), &boxed(b"url ", &[&words(&[1])])])])].concat()
}

fn trak(track: &Track, [handler, entry]: [Vec<u8>; 2], place: Option<usize>) -> Vec<u8> {
    let language = u32::from(Language::packed(track.language)) << 16;
    let clock = boxed(b"mdhd", &[&words(&[0, 0, 0, timescale(track), 0, language])]);
    let empty =
        [(b"stts", 8), (b"stsc", 8), (b"stsz", 12), (b"stco", 8)].map(|(name, size)| boxed(name, &[&vec![0; size]]));
    let table = boxed(b"stbl", &[&boxed(b"stsd", &[&words(&[0, 1]), &entry]), &empty.concat()]);
    let media = boxed(b"mdia", &[&clock, &handler, &boxed(b"minf", &[&media_information(track), &table])]);
    boxed(b"trak", &[&track_header(track, u32::from(track.id) + 1, 0, place), &media])
}

/// Turns the picture, and moves it back to the origin.
fn matrix(track: &Track) -> [u32; 9] {
    let (cosine, sine, x, y) = match track.rotation {
        90 => (0, 1, track.height, 0),
        180 => (-1, 0, track.width, track.height),
        270 => (0, -1, 0, track.width),
        _ => return UNIT_MATRIX,
    };
    let fixed = |number: i32| (number << 16) as u32;
    [fixed(cosine), fixed(sine), 0, fixed(-sine), fixed(cosine), 0, fixed(x.into()), fixed(y.into()), UNIT_MATRIX[8]]
}

pub(super) fn sample_entry(track: &Track) -> Vec<u8> {
    let (name, config) = match track.codec {
        codec if codec.kind() == Kind::Meta => {
            let mime_type = format!("\0{METADATA_TYPE}{}\0", codec.name());
            return boxed(b"mett", &[&words(&[0, 1]), mime_type.as_bytes(), &track.init]);
        }
        Codec::H264 => (b"avc1", boxed(b"avcC", &[&track.init])),
        Codec::H265 => (b"hvc1", boxed(b"hvcC", &[&track.init])),
        Codec::Av1 => (b"av01", boxed(b"av1C", &[&track.init])),
        Codec::Aac => (b"mp4a", elementary_descriptor(0x40, &track.init)),
        Codec::Mp3 | Codec::Mp2 => {
            (b"mp4a", elementary_descriptor(if track.sample_rate < 32_000 { 0x69 } else { 0x6b }, &[]))
        }
        Codec::Ac3 => (b"ac-3", boxed(b"dac3", &[&track.init])),
        Codec::Eac3 => (b"ec-3", boxed(b"dec3", &[&track.init])),
        Codec::Opus => (b"Opus", boxed(b"dOps", &[&opus::to_box(&track.init)])),
        Codec::Vp8 => (b"vp08", boxed(b"vpcC", &[&vpx::config(track)])),
        _ => (b"vp09", boxed(b"vpcC", &[&vpx::config(track)])),
    };
    let fields = if track.kind() == Kind::Video {
        let size = u32::from(track.width) << 16 | u32::from(track.height);
        [&words(&[0, 1, 0, 0, 0, 0, size, 0x48_0000, 0x48_0000, 0])[..], &[0, 1], &[0; 32], &[0, 24, 0xff, 0xff]]
            .concat()
    } else {
        words(&[0, 1, 0, 0, u32::from(track.channels) << 16 | 16, 0, track.sample_rate << 16])
    };
    boxed(name, &[&fields, &config])
}

fn elementary_descriptor(object: u8, config: &[u8]) -> Vec<u8> {
    let tagged = |tag: u8, parts: &[&[u8]]| {
        let content = parts.concat();
        [&[tag, 0x80 | (content.len() >> 7) as u8, content.len() as u8 & 0x7f][..], &content].concat()
    };
    let specific = if config.is_empty() { Vec::new() } else { tagged(5, &[config]) };
    let decoder = tagged(4, &[&[object, 0x15], &[0; 11], &specific]);
    boxed(b"esds", &[&[0; 4], &tagged(3, &[&[0; 3], &decoder, &tagged(6, &[&[2]])])])
}

/// A fragment to send before a first frame that is hidden. Empty if the codec has nothing for it.
///
/// ffmpeg and the players built on it show no frame that is decoded at the time of the one before. So the first gets
/// one before it, which holds no picture. Media Source passes over it, since it is no keyframe.
pub fn lead_in(first: &Sample) -> Vec<u8> {
    let codec = first.track().codec;
    if !codec.has_units() {
        return Vec::new();
    }
    let data = nal::end_of_sequence(codec);
    let frame = Frame { is_key: false, data: data.into(), ..first.frame.clone() };
    [&frame_header(&Sample { tracks: first.tracks.clone(), frame }), data].concat()
}

/// The `moof`, and the header of the `mdat` that the frame's data fills.
pub fn frame_header(sample: &Sample) -> Vec<u8> {
    const LENGTH: u32 = 112;
    const BASE_IS_MOOF: u32 = 0x2_0000;
    const SIGNED_WITH_ALL_FIELDS: u32 = 0x100_0f01;
    let frame = &sample.frame;
    let scale = timescale(sample.track()).into();
    let [time, duration, shown] =
        [frame.dts, frame.duration, frame.dts + frame.cts_offset].map(|time| rescale(time, SECOND, scale));
    let size = frame.data.len() as u32;
    let flags = if frame.is_key { 0x200_0000 } else { 0x101_0000 };
    let run = words(&[SIGNED_WITH_ALL_FIELDS, 1, LENGTH, duration as u32, size, flags, (shown - time) as u32]);
    let header = boxed(b"tfhd", &[&words(&[BASE_IS_MOOF, u32::from(frame.track) + 1])]);
    let track =
        boxed(b"traf", &[&header, &boxed(b"tfdt", &[&[1, 0, 0, 0], &time.to_be_bytes()]), &boxed(b"trun", &[&run])]);
    let number = boxed(b"mfhd", &[&words(&[0, (frame.dts / 1000) as u32])]);
    [&boxed(b"moof", &[&number, &track])[..], &(size + 8).to_be_bytes(), b"mdat"].concat()
}
