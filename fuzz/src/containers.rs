//! Containers, and the codecs' headers in them.

use std::io::Cursor;

use bytes::Bytes;
use weir_media::{
    self as media, Codec, CodedFrame, Demuxer, Kind, MILLISECOND, SECOND, Sample, TrackAssembler, file::Recording,
};

use crate::{
    joined, messages,
    samples::{make, serve, wrapped},
};

fn demux(mut demuxer: impl Demuxer, input: &[u8]) -> bool {
    let mut assembler = TrackAssembler::default();
    let _ = messages(input).try_for_each(|message| demuxer.push(message, &mut assembler));
    serve(&mut assembler)
}

fn pieces(init: fn(&[media::Track]) -> Vec<u8>, header: fn(&Sample) -> Vec<u8>) -> Vec<Vec<u8>> {
    let samples = make();
    [init(samples[0].tracks.all())]
        .into_iter()
        .chain(samples.iter().map(|sample| wrapped(sample, header(sample))))
        .collect()
}

pub fn mp4(input: &[u8]) -> bool {
    demux(media::mp4::Mp4Demuxer::default(), input)
}

pub fn mp4_seeds() -> Vec<Vec<u8>> {
    vec![pieces(media::mp4::init, media::mp4::frame_header).concat()]
}

pub fn matroska(input: &[u8]) -> bool {
    demux(media::matroska::MatroskaDemuxer::default(), input)
}

pub fn matroska_seeds() -> Vec<Vec<u8>> {
    vec![pieces(media::matroska::init, media::matroska::frame_header).concat()]
}

pub fn ts(input: &[u8]) -> bool {
    let whole = Bytes::copy_from_slice(input);
    let mut cutter = media::ts::Cutter::new(0.04, 4096);
    assert_eq!(media::ts::split(&whole, 3).len(), 3);
    drop((
        media::ts::span(input),
        cutter.push(input),
        media::ts::left_out(input),
        media::ts::starts_with_keyframe(input),
    ));
    let mut stamper = media::Stamper::new(4 * SECOND, 0, None);
    messages(input).for_each(|fragment| _ = stamper.fragment(fragment, 1.0));
    demux(media::ts::TsDemuxer::default(), input)
}

pub fn ts_seeds() -> Vec<Vec<u8>> {
    let samples = make();
    vec![media::ts::mux(&samples[0].tracks, &samples, 0, 0)]
}

pub fn raw(input: &[u8]) -> bool {
    demux(media::raw::RawDemuxer, input)
}

pub fn raw_seeds() -> Vec<Vec<u8>> {
    let samples = make();
    let inits = samples[0].tracks.all().iter().filter_map(|track| media::raw::init(track, false));
    vec![joined(inits.chain(samples.iter().map(|sample| wrapped(sample, media::raw::frame_header(sample)))))]
}

/// Each tag comes after a byte that says whether it is audio.
pub fn flv(input: &[u8]) -> bool {
    let mut assembler = TrackAssembler::default();
    for (index, (is_audio, tag)) in (0..).zip(messages(input).filter_map(<[u8]>::split_first)) {
        let kind = if is_audio % 2 == 1 { Kind::Audio } else { Kind::Video };
        let _ = media::flv::read(kind, index * 20 * MILLISECOND, &Bytes::copy_from_slice(tag), &mut assembler);
    }
    serve(&mut assembler)
}

pub fn flv_seeds() -> Vec<Vec<u8>> {
    let samples = make();
    let inits = samples[0].tracks.all().iter().map(|track| [vec![track.id], media::flv::init(track)].concat());
    let frame =
        |sample: &Sample| [vec![sample.frame.track], wrapped(sample, media::flv::frame_header(sample))].concat();
    vec![joined(inits.chain(samples.iter().map(frame)))]
}

/// A byte that picks the codec and its init data, and then frames.
pub fn codecs(input: &[u8]) -> bool {
    let mut assembler = TrackAssembler::default();
    let mut messages = messages(input);
    let Some((choice, init)) = messages.next().and_then(<[u8]>::split_first) else { return false };
    let is_declared = assembler.declare(0, Codec::ALL[usize::from(*choice) % Codec::ALL.len()], init).is_ok();
    for (index, data) in (0..).zip(messages) {
        let data = Bytes::copy_from_slice(data);
        let _ = assembler.add(CodedFrame {
            track: 0,
            dts: index * 40 * MILLISECOND,
            cts_offset: 0,
            is_key: index == 0,
            data,
        });
    }
    serve(&mut assembler) || is_declared
}

pub fn codec_seeds() -> Vec<Vec<u8>> {
    let starts: [&[u8]; 5] = [
        b"\0\0\x01\x67\x42\0\x1e\0\0\x01\x68\0\0\x01\x65",
        b"\0\0\x01\x40\x01\0\0\x01\x44\x01\0\0\x01\x42\x01",
        b"\x10\x02\0\x9d\x01\x2a",
        b"\x82\x49\x83\x42",
        b"\x0a\x20",
    ];
    let seed = |choice: u8, start: &[u8]| joined([vec![choice], [start, &[0x55; 32]].concat()]);
    (0..Codec::ALL.len() as u8).flat_map(|choice| starts.map(|start| seed(choice, start))).collect()
}

pub fn file(input: &[u8]) -> bool {
    let Ok(mut file) = Recording::open(Box::new(Cursor::new(input.to_vec()))) else { return false };
    for time in [0, SECOND / 10, file.duration / 2] {
        let _ = file.seek(time).and_then(|()| file.next_sample());
    }
    true
}

pub fn file_seeds() -> Vec<Vec<u8>> {
    [mp4_seeds(), matroska_seeds(), ts_seeds(), vec![edited_mp4()]].concat()
}

/// A file that is not in fragments, whose edit list hides the first frame.
fn edited_mp4() -> Vec<u8> {
    let boxed = |name: &[u8], content: &[u8]| [&(content.len() as u32 + 8).to_be_bytes(), name, content].concat();
    let words =
        |name: &[u8], words: &[u32]| boxed(name, &words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>());
    let video: Vec<_> = make().into_iter().filter(|sample| sample.frame.track == 0).collect();
    let init = media::mp4::init(&video[0].tracks.all()[..1]);
    let own = |name: &[u8]| {
        let from = memchr::memmem::find(&init, name).map_or(0, |at| at - 4);
        &init[from..from + usize::from(u16::from_be_bytes([init[from + 2], init[from + 3]]))]
    };
    let table = [
        own(b"stsd").into(),
        words(b"stts", &[0, 1, 4, 3600]),
        words(b"stsc", &[0, 1, 1, 4, 1]),
        words(b"stsz", &[0, 8, 4]),
        words(b"stco", &[0, 1, 8]),
    ];
    let media = [own(b"mdhd"), own(b"hdlr"), &boxed(b"minf", &boxed(b"stbl", &table.concat()))].concat();
    let edits = boxed(b"edts", &words(b"elst", &[0, 1, 120, 3600, 1 << 16]));
    let track = boxed(b"trak", &[own(b"tkhd"), &edits, &boxed(b"mdia", &media)].concat());
    let frames: Vec<u8> = video.iter().flat_map(|sample| sample.frame.data.clone()).collect();
    [boxed(b"mdat", &frames), boxed(b"moov", &[own(b"mvhd"), &track].concat())].concat()
}
