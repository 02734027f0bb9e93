//! Languages, timed metadata and captions.

use bytes::Bytes;

use crate::{
    Codec, Demuxer, Frame, Language, SECOND, Sample, SampleReader, Stamper, Track, TrackAssembler, Tracks,
    codec::{aac, nal, sei},
    id3, matroska, mp4,
    picture::TestPicture,
    ts,
};

fn audio(id: u8, language: &str) -> Track {
    let track = Track::new(id, Codec::Aac, aac::USUAL_CONFIG.to_vec().into()).unwrap();
    Track { language: Language::new(language.as_bytes()), ..track }
}

fn meta(id: u8, codec: Codec) -> Track {
    Track::new(id, codec, Bytes::new()).unwrap()
}

fn sample(tracks: &Tracks, track: u8, data: &[u8]) -> Sample {
    let frame = Frame { track, dts: SECOND, is_key: true, data: data.to_vec().into(), ..Frame::default() };
    Sample { tracks: tracks.clone(), frame }
}

fn read(mut demuxer: impl Demuxer, bytes: &[u8]) -> Vec<Sample> {
    let mut assembler = TrackAssembler::default();
    demuxer.push(bytes, &mut assembler).unwrap();
    std::iter::from_fn(|| assembler.pop()).collect()
}

#[test]
fn each_audio_track_keeps_its_language_in_every_container() {
    let tracks = Tracks::new(vec![audio(0, "deu"), audio(1, "und"), audio(2, "FRA")], Vec::new());
    let samples = [0, 1, 2].map(|id| sample(&tracks, id, &[id; 40]));
    let file = |init: Vec<u8>, header: fn(&Sample) -> Vec<u8>| {
        [init, samples.iter().flat_map(|sample| [header(sample), sample.frame.data.to_vec()].concat()).collect()]
            .concat()
    };
    for read in [
        read(ts::TsDemuxer::default(), &ts::mux(&tracks, &samples, 0, 0)),
        read(mp4::Mp4Demuxer::default(), &file(mp4::init(tracks.all()), mp4::frame_header)),
        read(matroska::MatroskaDemuxer::default(), &file(matroska::init(tracks.all()), matroska::frame_header)),
    ] {
        let names: Vec<_> = read.iter().map(|sample| sample.track().language.map(|code| code.to_string())).collect();
        assert_eq!(names, [Some("deu".into()), None, Some("fra".into())]);
    }
}

#[test]
fn json_and_id3_of_any_size_come_out_of_mpeg_ts_as_one_track_of_tags() {
    let tracks = Tracks::new(vec![audio(0, ""), meta(1, Codec::Json), meta(2, Codec::Id3)], Vec::new());
    let small = sample(&tracks, 1, b"{}");
    assert_eq!(id3::tag(&small).unwrap(), b"ID3\x04\0\0\0\0\0\x12TXXX\0\0\0\x08\0\0\x03json\0{}"[..]);
    let large = sample(&tracks, 2, &id3::tag(&sample(&tracks, 1, &[b'1'; 150_000])).unwrap());
    let samples = [sample(&tracks, 0, &[1; 40]), small, large];
    let read = read(ts::TsDemuxer::default(), &ts::mux(&tracks, &samples, 0, 0));
    let tags = read[1..].iter().map(|sample| (sample.track().codec, sample.frame.dts, sample.frame.data.clone()));
    assert!(tags.eq(samples[1..].iter().map(|sample| (Codec::Id3, SECOND, id3::tag(sample).unwrap()))));
}

#[test]
fn the_program_table_has_a_new_version_when_tracks_change() {
    let version = |tracks: &[Track], discontinuities| {
        ts::mux(&Tracks::new(tracks.into(), Vec::new()), &[], 7, discontinuities)[ts::PACKET_SIZE + 10] >> 1 & 0x1f
    };
    let tracks = [audio(0, ""), meta(1, Codec::Id3)];
    assert_eq!([version(&tracks[..1], 0), version(&tracks, 0), version(&tracks[..1], 1)], [0, 1, 2]);
}

#[test]
fn metadata_that_begins_late_is_no_discontinuity() {
    let before = Tracks::new(vec![audio(0, "")], Vec::new());
    let after = Tracks::new(vec![audio(0, ""), meta(1, Codec::Json)], vec!["a note".into()]);
    let mut stamper = Stamper::new(4 * SECOND, 0, None);
    let first = stamper.sample(sample(&before, 0, &[1])).unwrap().1;
    assert_eq!(stamper.sample(sample(&after, 1, b"{}")).unwrap().1, first);
    assert!(!sample(&after, 1, b"{}").is_entry());
}

#[test]
fn a_relay_keeps_all_that_is_known_of_a_track_and_a_stored_stand_in_is_read() {
    let video = Track { rotation: 270, ..TestPicture::default().samples()[0].track().clone() };
    let tracks = Tracks::new(vec![video, audio(1, "eng"), meta(2, Codec::Id3)], vec!["a note".into()]);
    let sent = sample(&tracks, 2, b"ID3");
    let header = sent.relay_header();
    let read = |header: &[u8]| SampleReader::default().read(&[header, b"ID3"].concat().into());
    assert_eq!(read(&header).as_ref(), Ok(&sent));

    let end = b"\x02\x09\0\0\0\0\0\x08\0\0a note\ntrack 0: rotation=270\ntrack 1: language=eng";
    let mut stored = [header.strip_suffix(end).unwrap(), b"\x02\x08", &end[2..], b"\ntrack 2: codec=ID3"].concat();
    let length = stored.len() as u32 - 23;
    stored[19..23].copy_from_slice(&length.to_be_bytes());
    assert_eq!(read(&stored), Ok(sent));
}

#[test]
fn captions_are_found_behind_other_messages_and_only_if_they_are_cea_608() {
    let picture = TestPicture::default().samples().remove(1);
    let with = |flags: u8| {
        let mut data = Vec::new();
        nal::put_unit(
            &mut data,
            &[&b"\x06\x05\x03\0\0\x03\x01\x04\x0e\xb5\0\x31GA94\x03\xc1\xff"[..], &[flags, 0x94, 0x20, 0xff, 0x80]]
                .concat(),
        );
        sample(&picture.tracks, 0, &[&data, &picture.frame.data[..]].concat())
    };
    assert_eq!([&picture, &with(0xfc), &with(0xfe), &with(0xf8)].map(sei::has_captions), [false, true, false, false]);
}

#[test]
fn sound_and_pictures_on_unrelated_clocks_begin_together() {
    let video = TestPicture::default().samples()[0].track().clone();
    let tracks = Tracks::new(vec![video, audio(1, "")], Vec::new());
    let at = |track, dts| {
        let mut own = sample(&tracks, track, &[1]);
        own.frame.dts = dts;
        own
    };
    for order in [[(1, 0), (1, 21_333), (0, 900 * SECOND)], [(0, 0), (0, 40_000), (1, 900 * SECOND)]] {
        let mut timeline = crate::Timeline::default();
        assert_eq!(order.map(|(track, dts)| timeline.place(at(track, dts)).unwrap().frame.dts)[2], 0);
    }
}
