//! Elementary streams, which a transport stream hands over in pieces.

use bytes::Bytes;
use weir_media::{
    Codec, Demuxer, Frame, MILLISECOND, Sample, Track, TrackAssembler, Tracks, codec::standalone::put_annex_b, id3, ts,
};

use crate::{
    joined, messages,
    samples::{make, serve},
};

/// Each message is a PES packet. The first byte picks the codec, and each other's first says whether it has a time.
pub fn elementary(input: &[u8]) -> bool {
    let mut messages = messages(input);
    let Some(&[choice]) = messages.next() else { return false };
    let stream_type = [0x1b, 0x24, 0x0f, 0x15][usize::from(choice % 4)];
    let mut assembler = TrackAssembler::default();
    let mut demuxer = ts::TsDemuxer::default();
    let _ = demuxer.push(&tables(stream_type), &mut assembler);
    let mut counter = 0u8;
    for (index, (is_timed, data)) in (0u8..=255).zip(messages.filter_map(<[u8]>::split_first)) {
        let time: &[u8] = if is_timed % 2 == 1 { &[0x80, 5, 0x21, 0, 1, index, 1] } else { &[0, 0] };
        let pes = [&[0, 0, 1, 0xe0, 0, 0, 0x80], time, data].concat();
        for (number, payload) in pes.chunks(182).enumerate() {
            let pid = [0, 0, 1, 0x20][usize::from(choice % 4)];
            let mut packet =
                vec![0x47, if number == 0 { 0x41 } else { 1 }, pid, 0x30 | counter, 183 - payload.len() as u8, 0];
            packet.resize(ts::PACKET_SIZE - payload.len(), 0xff);
            let _ = demuxer.push(&[&packet, payload].concat(), &mut assembler);
            counter = (counter + 1) % 16;
        }
    }
    let _ = demuxer.flush(true, &mut assembler);
    serve(&mut assembler)
}

fn tables(stream_type: u8) -> Vec<u8> {
    let tracks = make().remove(0).tracks;
    let track = match stream_type {
        0x1b => tracks.all()[0].clone(),
        0x24 => Track { codec: Codec::H265, ..tracks.all()[0].clone() },
        0x0f => tracks.all()[1].clone(),
        _ => Track { codec: Codec::Id3, ..tracks.all()[1].clone() },
    };
    ts::mux(&Tracks::new(vec![track], Vec::new()), &[], 0, 0)
}

pub fn elementary_seeds() -> Vec<Vec<u8>> {
    let mut video = Vec::new();
    make().iter().filter(|sample| sample.frame.track == 0).for_each(|sample| put_annex_b(&mut video, sample));
    let padded = |header: &[u8], length: usize| [header, &vec![0x21; length - header.len()]].concat().repeat(2);
    let json = Tracks::new(Track::new(0, Codec::Json, Bytes::new()).into_iter().collect(), Vec::new());
    let tag =
        id3::tag(&Sample { tracks: json, frame: Frame { dts: MILLISECOND, ..Frame::default() } }).unwrap_or_default();
    let streams = [
        (0, video),
        (2, padded(b"\xff\xf1\x4c\x80\x02\x1f\xfc", 16)),
        // ADTS with a program config element, LATM, MP3, AC-3 and E-AC-3.
        (2, padded(b"\xff\xf1\x4c\x00\x03\x1f\xfc\xa0\x98\x80\x00\x04\x00\x00", 24)),
        (2, padded(b"\x56\xe0\x0d\x20\x00\x11\x90\x1f\xe0\x20", 16)),
        (2, padded(b"\xff\xf3\x14\xc0", 24)),
        (2, padded(b"\x0b\x77\0\0\0\x40\x40", 128)),
        (2, padded(b"\x0b\x77\0\x07\x3f\x80", 16)),
        (3, tag.into()),
    ];
    let seed = |(choice, stream): (u8, Vec<u8>)| {
        let (first, rest) = stream.split_at(stream.len() / 2);
        joined([vec![choice], [&[1], first].concat(), [&[0], rest].concat()])
    };
    streams.map(seed).into()
}
