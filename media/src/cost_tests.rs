//! A few bytes must not cost much memory or time.

use bytes::Bytes;

use crate::{Demuxer, Kind, MediaError, TrackAssembler, flv, mp4, picture::TestPicture};

fn boxed(name: &[u8], content: &[u8]) -> Vec<u8> {
    [&(content.len() as u32 + 8).to_be_bytes(), name, content].concat()
}

fn words(name: &[u8], words: &[u32]) -> Vec<u8> {
    boxed(name, &words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>())
}

/// A `moov` that lists frames of one byte each.
fn movie_of(frames: u32) -> Vec<u8> {
    let init = mp4::init(TestPicture::default().samples()[0].tracks.all());
    let own = |name: &[u8]| {
        let from = init.windows(4).position(|window| window == name).unwrap() - 4;
        &init[from..from + usize::from(u16::from_be_bytes([init[from + 2], init[from + 3]]))]
    };
    let table = [
        own(b"stsd").into(),
        words(b"stts", &[0, 1, frames, 3600]),
        words(b"stsc", &[0, 1, 1, frames, 1]),
        words(b"stsz", &[0, 1, frames]),
        words(b"stco", &[0, 1, 8]),
    ];
    let media = [own(b"mdhd"), own(b"hdlr"), &boxed(b"minf", &boxed(b"stbl", &table.concat()))].concat();
    boxed(b"moov", &[own(b"mvhd"), &boxed(b"trak", &[own(b"tkhd"), &boxed(b"mdia", &media)].concat())].concat())
}

#[test]
fn a_live_mp4_cannot_list_frames_that_it_does_not_bring() {
    let held = |bytes: &[u8]| {
        let mut demuxer = mp4::Mp4Demuxer::default();
        demuxer.push(bytes, &mut TrackAssembler::default()).map(|()| demuxer.held())
    };
    assert!(held(&movie_of(60_000)).unwrap() >= 60_000 * size_of::<mp4::Entry>());
    assert_eq!(held(&movie_of(8 << 20)), Err(MediaError::Broken("the file lists too many frames")));
    let fragment = boxed(b"moof", &boxed(b"traf", &[words(b"tfhd", &[0, 1]), words(b"trun", &[0, 60_000])].concat()));
    for repeated in [movie_of(60_000), fragment] {
        let refusal = MediaError::Broken("the MP4 lists far more frames than it has data for");
        assert_eq!(held(&[movie_of(0), repeated.repeat(3)].concat()), Err(refusal));
    }
}

#[test]
fn an_unfinished_frame_of_countless_units_is_refused_at_once() {
    let read = |empty_units: usize| {
        let tag = [&[0x27, 1, 0, 0, 0][..], &[0; 4].repeat(empty_units), &[0, 9, 0, 0, 0x41]].concat();
        flv::read(Kind::Video, 0, &Bytes::from(tag), &mut TrackAssembler::default())
    };
    assert!(read(10).is_ok());
    assert_eq!(read(100_000).err(), Some(crate::codec::access_unit::TOO_MANY_UNITS));
}
