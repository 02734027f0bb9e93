use std::io::Cursor;

use super::*;
use crate::{
    codec::aac, matroska::MatroskaDemuxer, mp4::Mp4Demuxer, picture::TestPicture, raw::RawDemuxer, ts::TsDemuxer,
};

/// The test picture with an audio track, on whole milliseconds.
fn samples(seconds: usize) -> Vec<Sample> {
    let mut picture = TestPicture::default();
    let video: Vec<_> = (0..seconds).flat_map(|_| picture.samples()).collect();
    let audio = Track::new(1, Codec::Aac, aac::USUAL_CONFIG.to_vec().into()).unwrap();
    let tracks = Tracks::new(vec![video[0].track().clone(), audio], Vec::new());
    let sound = |frame: &Frame| Frame {
        track: 1,
        is_key: true,
        data: vec![frame.data.len() as u8; 90].into(),
        ..frame.clone()
    };
    let frames = video.into_iter().flat_map(|sample| [sample.frame.clone(), sound(&sample.frame)]);
    frames.map(|frame| Sample { tracks: tracks.clone(), frame }).collect()
}

fn without_duration(sample: Sample) -> Sample {
    Sample { frame: Frame { duration: 0, ..sample.frame }, ..sample }
}

type Container = (Vec<Vec<u8>>, fn() -> Box<dyn Demuxer>);

fn containers(samples: &[Sample]) -> [Container; 4] {
    let tracks = &samples[0].tracks;
    let wrap = |init: Vec<Vec<u8>>, header: fn(&Sample) -> Vec<u8>| {
        init.into_iter()
            .chain(samples.iter().map(|sample| [&header(sample), &sample.frame.data[..]].concat()))
            .collect()
    };
    [
        (wrap(vec![mp4::init(tracks.all())], mp4::frame_header), || Box::new(Mp4Demuxer::default())),
        (wrap(vec![matroska::init(tracks.all())], matroska::frame_header), || Box::new(MatroskaDemuxer::default())),
        (vec![ts::mux(tracks, samples, 0, 0), ts::mux(tracks, &samples[..2], 1, 0)], || Box::new(TsDemuxer::default())),
        (wrap(tracks.all().iter().filter_map(|track| raw::init(track, false)).collect(), raw::frame_header), || {
            Box::new(RawDemuxer)
        }),
    ]
}

fn damage(rng: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    for _ in 0..rng.usize(1..4) {
        // Headers are at the front.
        let reach = if rng.bool() { 700 } else { usize::MAX };
        let at = rng.usize(..bytes.len().min(reach).max(1));
        match (rng.u8(..8), bytes.len() > at) {
            (0, _) => bytes.truncate(at),
            (1, true) => bytes[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
            (2, true) => bytes[at..].iter_mut().take(4).for_each(|byte| *byte = 0),
            (_, true) => bytes[at] = rng.u8(..),
            _ => {}
        }
    }
}

/// Through everything that a node would do with it.
fn use_up(assembler: &mut TrackAssembler) {
    let mut stamper = Stamper::new(4 * SECOND, 0, None);
    let mut segmenter = ts::Segmenter::default();
    let mut packetizer = rtp::Packetizer::default();
    while let Some(sample) = assembler.pop() {
        let Some((sample, stamp)) = stamper.sample(sample) else { continue };
        let relayed = [&sample.relay_header(), &sample.frame.data[..]].concat().into();
        assert_eq!(SampleReader::default().read(&relayed).unwrap().frame.data, sample.frame.data);
        drop((
            mp4::init(sample.tracks.all()),
            matroska::init(sample.tracks.all()),
            sample.track().codec_string(),
            flv::init(sample.track()),
        ));
        drop((
            mp4::frame_header(&sample),
            matroska::frame_header(&sample),
            flv::frame_header(&sample),
            packetizer.packetize(&sample),
        ));
        segmenter.push(&sample, stamp);
    }
    while segmenter.pop(true).is_some() {}
}

#[test]
fn every_container_gives_back_its_frames_however_it_is_cut() {
    let samples = samples(2);
    let mut rng = fastrand::Rng::with_seed(1);
    for (messages, demuxer) in &containers(&samples)[..3] {
        let bytes = messages.concat();
        let mut demuxer = demuxer();
        let mut assembler = TrackAssembler::default();
        let mut rest = &bytes[..];
        while let Some(piece) = rest.split_off(..rng.usize(1..400).min(rest.len())).filter(|piece| !piece.is_empty()) {
            demuxer.push(piece, &mut assembler).unwrap();
        }
        let read: Vec<_> = std::iter::from_fn(|| assembler.pop()).collect();
        for track in [0, 1] {
            let of = |samples: &[Sample]| {
                samples
                    .iter()
                    .filter(|sample| sample.frame.track == track)
                    .take(50)
                    .cloned()
                    .map(without_duration)
                    .collect::<Vec<_>>()
            };
            assert_eq!(of(&read), of(&samples));
        }
    }
}

#[test]
fn damaged_containers_never_panic() {
    let samples = samples(1);
    let mut rng = fastrand::Rng::with_seed(2);
    let short: Vec<_> = samples[..8]
        .iter()
        .cloned()
        .map(|mut sample| {
            sample.frame.data.truncate(300);
            sample
        })
        .collect();
    for (messages, demuxer) in containers(&short) {
        for _ in 0..600 {
            let mut messages = messages.clone();
            let mut demuxer = demuxer();
            let mut assembler = TrackAssembler::default();
            let victim = rng.usize(..messages.len().min(4));
            damage(&mut rng, &mut messages[victim]);
            let _ = messages.iter().try_for_each(|message| demuxer.push(message, &mut assembler));
            use_up(&mut assembler);
            let whole = bytes::Bytes::from(messages.concat());
            assert_eq!(ts::split(&whole, 3).len(), 3);
            if let Ok(mut file) = file::Recording::open(Box::new(Cursor::new(whole))) {
                let _ = file.seek(rng.i64(..SECOND)).and_then(|()| file.next_sample());
            }
        }
    }
}

#[test]
fn random_codec_headers_tags_and_packets_never_panic() {
    let mut rng = fastrand::Rng::with_seed(3);
    let starts: [&[u8]; 8] = [
        &[0x82, 0x49, 0x83, 0x42],
        &[0x0a, 30],
        &[0, 0, 1, 0x67],
        &[0, 0, 1, 0x44, 1, 0, 0, 1, 0x42, 1],
        &[0x17, 0],
        &[0x90],
        &[0xaf],
        &[],
    ];
    let codecs = [
        rtp::Codec::Vp8,
        rtp::Codec::Vp9 { profile: 0 },
        rtp::Codec::Av1 { profile: 0 },
        rtp::Codec::H264 { profile: [0; 3] },
    ];
    for _ in 0..20_000 {
        let data: bytes::Bytes =
            rng.choice(starts).unwrap().iter().copied().chain((0..rng.usize(..50)).map(|_| rng.u8(..))).collect();
        let mut assembler = TrackAssembler::default();
        let codec = rng.choice(Codec::ALL).unwrap();
        let _ = assembler.declare(0, codec, if rng.bool() { &data } else { &[] });
        let _ = assembler.add(CodedFrame {
            track: 0,
            dts: rescale(rng.i64(..), 1, 1),
            cts_offset: rng.i64(..),
            is_key: true,
            data: data.clone(),
        });
        let _ =
            (flv::read(rng.choice(Kind::ALL).unwrap(), 0, &data, &mut assembler), SampleReader::default().read(&data));
        let codec = rng.choice(codecs).unwrap();
        let mut writer = rtp::BatchWriter::new(codec);
        writer.push(rtp::Packet { sequence: 0, timestamp: 0, marker: true, payload: &data });
        let _ = rtp::Depacketizer::default().push(
            &writer.finish(rtp::Tracks { audio: None, video: Some(codec) }, None),
            0,
            &mut assembler,
        );
        use_up(&mut assembler);
    }
}

#[test]
fn rtp_that_is_reordered_is_repaired_and_a_loss_costs_a_gop() {
    let video: Vec<_> = samples(3).into_iter().filter(|sample| sample.frame.track == 0).collect();
    let mut packetizer = rtp::Packetizer::default();
    let mut batches: Vec<_> = video.iter().map(|sample| (packetizer.packetize(sample), sample.frame.dts)).collect();
    batches.swap(5, 8);
    batches.remove(30);
    let mut depacketizer = rtp::Depacketizer::default();
    let mut assembler = TrackAssembler::default();
    batches.iter().for_each(|(batches, time)| {
        batches.iter().for_each(|batch| depacketizer.push(batch, *time, &mut assembler).unwrap())
    });
    let read: Vec<_> = std::iter::from_fn(|| assembler.pop()).map(|sample| without_duration(sample).frame).collect();
    assert_eq!(read, video[..30].iter().chain(&video[50..]).map(|sample| sample.frame.clone()).collect::<Vec<_>>());
}

#[test]
fn video_is_eased_into_sync_by_sender_reports() {
    let mut clock = rtp::Clock::new(0);
    let mut last = [0; 2];
    let tracks = rtp::Tracks { audio: Some(rtp::Codec::Opus), video: Some(rtp::Codec::Vp8) };
    for step in 0..30_000u32 {
        // The video arrives 120 ms late, and its clock wraps.
        for (codec, origin, delay) in [(rtp::Codec::Opus, 7, 0), (rtp::Codec::Vp8, u32::MAX - 900_000, 120)] {
            let timestamp = origin.wrapping_add(step * (codec.kind().clock_rate() / 50));
            let mut writer = rtp::BatchWriter::new(codec);
            writer.push(rtp::Packet { sequence: 0, timestamp, marker: true, payload: &[1] });
            let batch = writer.finish(tracks, Some(rtp::SyncPoint { ntp: 1 << 63, timestamp: origin }));
            last[codec.kind() as usize] = clock.time_of(&batch, (i64::from(step) * 20 + delay) * MILLISECOND);
        }
        assert!(step < 70 || (last[0] - last[1]).abs() < MILLISECOND, "{last:?} at {step}");
    }
}

#[test]
fn rtp_keeps_its_time_through_a_stall_and_never_jumps_back() {
    let times = |packets: &[(u32, i64)]| {
        let mut clock = rtp::Clock::new(0);
        let time = |&(second, arrival): &(u32, i64)| {
            let mut writer = rtp::BatchWriter::new(rtp::Codec::Vp8);
            writer.push(rtp::Packet { sequence: 0, timestamp: second * 90_000, marker: true, payload: &[1] });
            clock.time_of(&writer.finish(rtp::Tracks::default(), None), arrival * SECOND) / SECOND
        };
        packets.iter().map(time).collect::<Vec<_>>()
    };
    assert_eq!(times(&[(0, 0), (1, 15), (8, 15), (15, 15), (16, 16)]), [0, 1, 8, 15, 16], "a stall");
    assert_eq!(times(&[(0, 0), (30, 30), (29, 30), (31, 31)]), [0, 30, 29, 31], "a pause, and a repair");
    assert_eq!(times(&[(9, 0), (10, 1), (5, 2), (6, 3), (900, 4)]), [0, 1, 2, 3, 4], "jumps");
}

#[test]
fn audio_on_whole_milliseconds_is_put_back_on_its_samples() {
    let tracks = Tracks::new(vec![Track::new(0, Codec::Aac, vec![0x12, 0x10].into()).unwrap()], Vec::new());
    let mut timeline = Timeline::default();
    for index in 0..30_000 {
        let frame = Frame {
            track: 0,
            dts: index * 1_024_000 / 44_100 * MILLISECOND,
            cts_offset: 0,
            duration: 0,
            is_hidden: false,
            is_key: true,
            data: vec![1].into(),
        };
        let placed = timeline.place(Sample { tracks: tracks.clone(), frame }).unwrap();
        assert_eq!(rescale(placed.frame.dts, SECOND, 44_100), index * 1024);
    }
}

#[test]
fn opus_is_taken_for_stereo_only_if_no_header_comes_before_its_first_frame() {
    for (head, channels) in [(codec::opus::head(1), 1), (Vec::new(), 2)] {
        let mut assembler = TrackAssembler::default();
        assembler.declare(0, Codec::Opus, &[]).unwrap();
        assert_eq!(assembler.tracks().all().len(), 0);
        assembler.declare(0, Codec::Opus, &head).unwrap();
        assembler
            .add(CodedFrame { track: 0, dts: 0, cts_offset: 0, is_key: false, data: vec![0xf8, 0].into() })
            .unwrap();
        let sample = assembler.pop().unwrap();
        assert_eq!(sample.tracks.all().iter().map(|track| track.channels).collect::<Vec<_>>(), [channels]);
    }
}
