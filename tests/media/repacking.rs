//! Real encoders' streams, packed again at random boundaries, must be read as the same frames at the same times.

use bytes::Bytes;
use fastrand::Rng;
use weir_media::{
    Codec, Demuxer, Frame, Kind, MILLISECOND, Sample, Track, TrackAssembler, Tracks, codec::nal, flv, matroska, mp4,
    raw, ts,
};
use weir_testkit::{Frames, ffmpeg::*};

const SEEDS: u64 = 12;
const X265: &str = "-c:v libx265 -preset ultrafast -x265-params keyint=20:slices=2:ctu=16:log-level=error:info=0";

/// A clip as ffmpeg reads it.
struct Source {
    tracks: Tracks,
    video: Vec<Frame>,
    audio: Vec<Frame>,
}

impl Source {
    fn make(arguments: &str, codecs: [Codec; 2]) -> Self {
        let read = Frames::read(&clip("mp4", &format!("{SOURCES} -t 2 {arguments}")), false);
        let track = |id: u8| {
            let init = read.frames.iter().find(|frame| frame.track == id && frame.kind == 2);
            let init = init.map_or_else(Bytes::new, |init| init.data.clone().into());
            Track { sample_rate: 48_000, ..Track::new(id, codecs[usize::from(id)], init).unwrap() }
        };
        let frames = |id| {
            let frame = |frame: &weir_testkit::Frame| Frame {
                track: id,
                dts: frame.millis * MILLISECOND,
                cts_offset: i64::from(frame.offset) * MILLISECOND,
                is_key: frame.kind == 1,
                data: frame.data.clone().into(),
                ..Frame::default()
            };
            read.of(id).map(frame).collect()
        };
        Self { tracks: Tracks::new(vec![track(0), track(1)], Vec::new()), video: frames(0), audio: frames(1) }
    }

    fn sample(&self, frame: &Frame) -> Sample {
        Sample { tracks: self.tracks.clone(), frame: frame.clone() }
    }

    fn is_slice(&self, unit: &[u8]) -> bool {
        if self.tracks.all()[0].codec == Codec::H264 { unit[0] & 0x1f <= 5 } else { unit[0] >> 1 < 32 }
    }

    /// Messages, each with the times of its first slice and a flag that means nothing.
    fn messages(&self, rng: &mut Rng, splits_pictures: bool, joins_pictures: bool) -> Vec<Sample> {
        let mut messages = Vec::new();
        let mut data = Vec::new();
        let mut timed = None::<&Frame>;
        for (index, frame) in self.video.iter().enumerate() {
            let mut units = nal::units(&frame.data).peekable();
            while let Some(unit) = units.next() {
                data.extend([&(unit.len() as u32).to_be_bytes(), unit].concat());
                timed = timed.or(self.is_slice(unit).then_some(frame));
                let ends = match (units.peek(), self.is_slice(unit)) {
                    (None, _) => !joins_pictures || index < 2 || index == self.video.len() - 1 || rng.u8(..3) > 0,
                    (Some(_), true) => splits_pictures && rng.u8(..3) == 0,
                    (Some(_), false) => joins_pictures && rng.bool(),
                };
                if ends {
                    let whole = Frame { is_key: true, ..timed.take().unwrap_or(frame).clone() };
                    let mut data = Bytes::from(std::mem::take(&mut data));
                    if splits_pictures && unit.len() > 9 && rng.u8(..4) == 0 {
                        let start = data.split_to(data.len() - rng.usize(1..unit.len()));
                        messages.push(self.sample(&Frame { data: start, ..whole.clone() }));
                    }
                    messages.push(self.sample(&Frame { data, ..whole }));
                }
            }
        }
        let is_bare = self.tracks.all()[1].codec == Codec::Aac;
        let mut rest = &self.audio[..];
        while let Some(frames) = rest.split_off(..if is_bare { 1 } else { rng.usize(1..4).min(rest.len().max(1)) }) {
            let data = frames.iter().flat_map(|frame| frame.data.clone()).collect();
            messages.push(self.sample(&Frame { data, ..frames[0].clone() }));
        }
        messages.sort_by_key(|message| message.frame.dts);
        messages
    }

    /// PES packets that begin at any byte, in packets that are filled to any length.
    fn transport_stream(&self, rng: &mut Rng) -> Vec<u8> {
        let mut packets = Vec::new();
        for (pid, frames) in [(0x100u16, &self.video), (0x101, &self.audio)] {
            let mut stream = Vec::new();
            let mut starts = Vec::new();
            let has_delimiters = rng.bool();
            for frame in frames {
                let muxed = ts::mux(&self.tracks, &[self.sample(frame)], 0, 0);
                let payloads = muxed
                    .chunks(188)
                    .skip(2)
                    .map(|packet| &packet[if packet[3] & 0x20 == 0 { 4 } else { 5 + usize::from(packet[4]) }..]);
                let pes = payloads.collect::<Vec<_>>().concat();
                let (header, mut body) = pes.split_at(9 + usize::from(pes[8]));
                if pid == 0x100 {
                    let second = 4 + memchr::memmem::find(&body[4..], &nal::START_CODE).unwrap();
                    body = &body[1 + if has_delimiters { 0 } else { second }..];
                }
                starts.push((stream.len(), frame.dts, header.to_vec()));
                stream.extend(body);
            }
            let most = rng.choice([40, 900, 9000]).unwrap();
            let mut counter = 0;
            let mut at = 0;
            let mut time = 0;
            while at < stream.len() {
                let end = stream.len().min(at + rng.usize(1..most));
                let first = starts.iter().find(|(start, ..)| (at..end).contains(start));
                let mut pes = first.map_or(vec![0, 0, 1, 0xe0, 0, 0, 0x80, 0, 0], |(.., header)| header.clone());
                time = first.map_or(time, |(_, dts, _)| *dts);
                pes.extend(&stream[at..end]);
                let length = if rng.bool() { pes.len() as u16 - 6 } else { 0 };
                pes[4..6].copy_from_slice(&length.to_be_bytes());
                let mut rest = &pes[..];
                while !rest.is_empty() {
                    let [high, low] = (pid | if rest.len() == pes.len() { 0x4000 } else { 0 }).to_be_bytes();
                    let payload =
                        rest.split_off(..rest.len().min(if rng.bool() { 182 } else { rng.usize(1..182) })).unwrap();
                    let mut packet = vec![0x47, high, low, 0x30 | (counter % 16), 183 - payload.len() as u8, 0x40];
                    packet.resize(188 - payload.len(), 0xff);
                    packet.extend(payload);
                    packets.extend(vec![(time, packet); 1 + usize::from(rng.u8(..40) == 0)]);
                    counter = (counter + 1) % 16;
                }
                at = end;
            }
        }
        packets.sort_by_key(|(time, _)| *time);
        let tables = ts::mux(&self.tracks, &[], 0, 0);
        let all = tables.chunks(188).chain(packets.iter().map(|(_, packet)| &packet[..]));
        let padding = vec![0; rng.choice([0, 4, 16]).unwrap()];
        all.flat_map(|packet| [packet, &padding].concat()).collect()
    }

    /// Matroska has no decode times to compare.
    #[track_caller]
    fn expect(&self, mut assembler: TrackAssembler, has_decode_times: bool, what: &str) {
        assembler.start();
        let read: Vec<_> = std::iter::from_fn(|| assembler.pop()).collect();
        for (track, sent) in self.tracks.all().iter().zip([&self.video, &self.audio]) {
            let got: Vec<_> = read.iter().filter(|sample| sample.frame.track == track.id).collect();
            assert_eq!(got.len(), sent.len(), "{what}: frames of track {}", track.id);
            let content = |frame: &Frame| match track.kind() {
                Kind::Video => nal::units(&frame.data).filter(|unit| self.is_slice(unit)).collect::<Vec<_>>().concat(),
                _ => frame.data.to_vec(),
            };
            for (index, (sample, sent)) in got.iter().zip(sent).enumerate() {
                let got = &sample.frame;
                let errors = [
                    got.dts + got.cts_offset - sent.dts - sent.cts_offset,
                    (got.dts - sent.dts) * i64::from(has_decode_times),
                ];
                let at = format!("{what}: frame {index} of track {}", track.id);
                assert!(content(got) == content(sent), "{at} has other bytes");
                assert!(errors.iter().all(|error| error.abs() <= MILLISECOND), "{at} is off by {errors:?}");
                assert_eq!(
                    (got.is_key, sample.track().codec, sample.track().width),
                    (sent.is_key, track.codec, track.width),
                    "{at}"
                );
            }
        }
    }
}

fn push_in_pieces(demuxer: &mut dyn Demuxer, mut bytes: &[u8], rng: &mut Rng) -> TrackAssembler {
    let mut assembler = TrackAssembler::default();
    while !bytes.is_empty() {
        demuxer.push(bytes.split_off(..rng.usize(600..3000).min(bytes.len())).unwrap(), &mut assembler).unwrap();
    }
    assembler
}

fn repack(arguments: &str, codecs: [Codec; 2]) {
    let source = Source::make(arguments, codecs);
    let tracks = source.tracks.all();
    let wrap = |sample: &Sample, header: fn(&Sample) -> Vec<u8>| [&header(sample), &sample.frame.data[..]].concat();
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let mut demuxer = ts::TsDemuxer::default();
        let mut assembler = push_in_pieces(&mut demuxer, &source.transport_stream(rng), rng);
        demuxer.flush(true, &mut assembler).unwrap();
        source.expect(assembler, true, &format!("MPEG-TS, seed {seed}"));

        let mut assembler = TrackAssembler::default();
        tracks.iter().for_each(|track| flv::read(track.kind(), 0, &flv::init(track).into(), &mut assembler).unwrap());
        for sample in source.messages(rng, true, true) {
            flv::read(
                sample.track().kind(),
                sample.frame.dts,
                &wrap(&sample, flv::frame_header).into(),
                &mut assembler,
            )
            .unwrap();
        }
        source.expect(assembler, true, &format!("FLV, seed {seed}"));

        let messages = source.messages(rng, false, true);
        let mut assembler = TrackAssembler::default();
        tracks.iter().for_each(|track| assembler.declare(track.id, track.codec, &track.init).unwrap());
        messages
            .iter()
            .for_each(|sample| raw::RawDemuxer.push(&wrap(sample, raw::frame_header), &mut assembler).unwrap());
        source.expect(assembler, true, &format!("raw, seed {seed}"));

        let file =
            [mp4::init(tracks), messages.iter().flat_map(|sample| wrap(sample, mp4::frame_header)).collect()].concat();
        source.expect(push_in_pieces(&mut mp4::Mp4Demuxer::default(), &file, rng), true, &format!("MP4, seed {seed}"));

        let blocks = source.messages(rng, false, false);
        let file =
            [matroska::init(tracks), blocks.iter().flat_map(|sample| wrap(sample, matroska::frame_header)).collect()]
                .concat();
        let assembler = push_in_pieces(&mut matroska::MatroskaDemuxer::default(), &file, rng);
        source.expect(assembler, false, &format!("Matroska, seed {seed}"));
    }
}

#[test]
fn h264_in_slices_with_b_frames_and_aac() {
    repack("-c:v libx264 -preset veryfast -g 20 -slices 3 -c:a aac", [Codec::H264, Codec::Aac]);
}

#[test]
fn h264_with_open_gops_and_mp3() {
    repack(
        "-c:v libx264 -preset veryfast -x264-params keyint=15:open-gop=1 -c:a libmp3lame",
        [Codec::H264, Codec::Mp3],
    );
}

#[test]
fn h264_with_intra_refresh_and_ac3() {
    repack(
        "-c:v libx264 -preset veryfast -x264-params keyint=15:intra-refresh=1:bframes=0 -c:a ac3",
        [Codec::H264, Codec::Ac3],
    );
}

#[test]
fn h265_in_slices_with_open_gops_and_eac3() {
    repack(&format!("{X265} -c:a eac3"), [Codec::H265, Codec::Eac3]);
}
