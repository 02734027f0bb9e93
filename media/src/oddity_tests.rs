//! What encoders do that ffmpeg cannot be made to do. Each stream is put together here, unit by unit.

use bytes::Bytes;

use crate::{
    Codec, CodedFrame, Demuxer, Frame, Kind, MILLISECOND, Sample, Timeline, Track, TrackAssembler, Tracks,
    codec::{aac, nal},
    flv,
    matroska::{self, ebml},
    picture::TestPicture,
    ts,
};

/// A unit from its header byte and the bits that follow.
fn unit(header: u8, bits: &str) -> Vec<u8> {
    let bits: Vec<_> = bits.bytes().filter(|bit| *bit != b' ').chain(*b"10000000").collect();
    let body = bits.chunks_exact(8).map(|byte| byte.iter().fold(0, |value, bit| value << 1 | bit & 1));
    [header].into_iter().chain(body).collect()
}

fn sized(units: &[&[u8]]) -> Bytes {
    let mut data = Vec::new();
    units.iter().for_each(|unit| nal::put_unit(&mut data, unit));
    data.into()
}

/// Main profile, interlaced, with four bits each for the frame number and the order count.
fn sequence_set() -> Vec<u8> {
    unit(0x67, "01001101 00000000 00011110 1 1 1 1 010 0 1 1 0 0 1 0 0")
}

/// Each message goes in as RTMP's would, 20 ms after the one before.
fn read(messages: &[Bytes]) -> Vec<Sample> {
    let mut assembler = TrackAssembler::default();
    for (index, data) in (0..).zip(messages) {
        let tag = [&[0x27, 1, 0, 0, 0], &data[..]].concat().into();
        flv::read(Kind::Video, index * 20 * MILLISECOND, &tag, &mut assembler).unwrap();
    }
    assembler.start();
    std::iter::from_fn(|| assembler.pop()).collect()
}

#[test]
fn the_two_fields_of_an_interlaced_picture_are_one_frame() {
    let fields = [
        sized(&[&sequence_set(), &unit(0x68, "1 1"), &unit(0x65, "1 011 1 0000 1 0 1 0000")]),
        sized(&[&unit(0x41, "1 1 1 0000 1 1 0001")]),
        sized(&[&unit(0x41, "1 1 1 0001 1 0 0010")]),
        sized(&[&unit(0x41, "1 1 1 0001 1 1 0011")]),
    ];
    let frames: Vec<_> = read(&fields).into_iter().map(|sample| (sample.frame.dts, sample.frame.data)).collect();
    assert_eq!(frames, [(0, fields[..2].concat().into()), (40 * MILLISECOND, fields[2..].concat().into())]);
}

#[test]
fn a_rewritten_picture_set_is_no_change_of_tracks_and_reaches_each_later_keyframe() {
    let keyframe = unit(0x65, "1 011 1 0000 0 1 0000");
    let rewritten = unit(0x68, "1 1 1");
    let read = read(&[
        sized(&[&sequence_set(), &unit(0x68, "1 1 0"), &keyframe]),
        sized(&[&rewritten, &unit(0x41, "1 1 1 0001 0 0010")]),
        sized(&[&keyframe]),
    ]);
    assert!(read.len() == 3 && read.iter().all(|sample| sample.tracks == read[0].tracks));
    assert_eq!(read[2].frame.data, sized(&[&rewritten, &keyframe]));
}

#[test]
fn a_stream_without_idr_pictures_starts_at_an_intra_picture_behind_its_sets() {
    let intra = unit(0x41, "1 011 1 0000 0 0000");
    let predicted = sized(&[&unit(0x41, "1 1 1 0001 0 0010")]);
    let read =
        read(&[predicted.clone(), sized(&[&sequence_set(), &unit(0x68, "1 1"), &intra]), predicted, sized(&[&intra])]);
    assert_eq!(read.iter().map(|sample| sample.frame.is_key).collect::<Vec<_>>(), [true, false, false]);
}

#[test]
fn a_whole_picture_is_passed_on_without_waiting_for_the_next_and_without_a_copy() {
    let mut assembler = TrackAssembler::default();
    for (index, sample) in TestPicture::default().samples().iter().enumerate() {
        let tag = Bytes::from([&flv::frame_header(sample), &sample.frame.data[..]].concat());
        flv::read(Kind::Video, sample.frame.dts, &tag, &mut assembler).unwrap();
        let newest = std::iter::from_fn(|| assembler.pop()).last().map(|sample| sample.frame.data.as_ptr());
        // Only the start waits, for audio.
        assert_eq!(newest, (index > 6).then(|| tag[5..].as_ptr()));
    }
}

#[test]
fn enhanced_rtmp_brings_several_audio_tracks() {
    let mut assembler = TrackAssembler::default();
    let both = [&b"\x95\x10mp4a\0\0\0\x02"[..], &aac::USUAL_CONFIG, b"\x01\0\0\x02", &[0x12, 0x10]].concat();
    for tag in [&both[..], b"\x91mp4a\x21\x01", b"\x97\x02\0\0\0\x05\x01mp4a\x01\x21\x02"] {
        flv::read(Kind::Audio, 0, &Bytes::copy_from_slice(tag), &mut assembler).unwrap();
    }
    assembler.start();
    let read = std::iter::from_fn(|| assembler.pop())
        .map(|sample| (sample.frame.track, sample.track().sample_rate, sample.frame.data[1]));
    assert_eq!(read.collect::<Vec<_>>(), [(1, 48_000, 1), (4, 44_100, 2)]);
}

#[test]
fn a_dependent_substream_of_eac3_stays_with_its_frame() {
    let frame = |kind: u8| [&[0x0b, 0x77, kind << 6, 7, 0x3f, 0x80][..], &[0; 10]].concat();
    let pair = [frame(0), frame(1)].concat();
    let mut assembler = TrackAssembler::default();
    assembler.declare(0, Codec::Eac3, &[]).unwrap();
    assembler.add(CodedFrame { track: 0, dts: 0, cts_offset: 0, is_key: true, data: pair.repeat(2).into() }).unwrap();
    assembler.start();
    let read = std::iter::from_fn(|| assembler.pop()).map(|sample| (sample.frame.dts, sample.frame.data.to_vec()));
    assert_eq!(read.collect::<Vec<_>>(), [(0, pair.clone()), (32 * MILLISECOND, pair)]);
}

#[test]
fn matroska_gives_back_stripped_headers_and_names_an_encrypted_track() {
    let track = |number, encoding: Vec<u8>| {
        let encodings = ebml::element(0x6d80, &[&ebml::element(0x6240, &[&encoding])]);
        let rate = ebml::element(ebml::AUDIO, &[&ebml::element(ebml::SAMPLING_FREQUENCY, &[&48_000f32.to_be_bytes()])]);
        let codec = ebml::element(ebml::CODEC_ID, &[b"A_AAC/MPEG4/LC"]);
        ebml::element(ebml::TRACK_ENTRY, &[&ebml::uint(ebml::TRACK_NUMBER, number), &codec, &rate, &encodings])
    };
    let stripping = ebml::element(0x5034, &[&ebml::uint(0x4254, 3), &ebml::element(0x4255, &[b"ab"])]);
    let tracks = ebml::element(ebml::TRACKS, &[&track(1, stripping), &track(2, ebml::element(0x5035, &[]))]);
    let file =
        [ebml::element(ebml::HEADER, &[]), tracks, ebml::element(ebml::SIMPLE_BLOCK, &[b"\x81\0\0\x80cd"])].concat();
    let mut assembler = TrackAssembler::default();
    matroska::MatroskaDemuxer::default().push(&file, &mut assembler).unwrap();
    let sample = assembler.pop().unwrap();
    assert_eq!((&sample.frame.data[..], &sample.track().init[..]), (&b"abcd"[..], &[0x11, 0x88][..]));
    assert_eq!(sample.tracks.notes(), ["a track (AAC) is left out: it is encrypted or compressed"]);
}

#[test]
fn a_scrambled_transport_stream_is_named() {
    let samples = TestPicture::default().samples();
    let mut bytes = ts::mux(&samples[0].tracks, &samples[1..3], 0, 0);
    bytes.chunks_mut(ts::PACKET_SIZE).skip(2).for_each(|packet| packet[3] |= 0x80);
    let mut assembler = TrackAssembler::default();
    ts::TsDemuxer::default().push(&bytes, &mut assembler).unwrap();
    assert_eq!(assembler.why_empty().unwrap(), "video track 0 (H264) is left out: it is scrambled");
}

#[test]
fn a_burst_of_audio_frames_with_one_time_is_kept() {
    let tracks = Tracks::new(vec![Track::new(0, Codec::Aac, aac::USUAL_CONFIG.to_vec().into()).unwrap()], Vec::new());
    let mut timeline = Timeline::default();
    let place = |dts| {
        let frame = Frame { dts, is_key: true, data: vec![1].into(), ..Frame::default() };
        timeline.place(Sample { tracks: tracks.clone(), frame }).map(|sample| sample.frame.dts)
    };
    assert_eq!([0, 0, 0, 64_000, 64_000].map(place), [0, 21_333, 42_667, 64_000, 85_333].map(Some));
}
