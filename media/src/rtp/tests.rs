use super::*;

const H264: Codec = Codec::H264 { profile: [0x42, 0xe0, 0x1f] };
const VIDEO: [Codec; 4] = [Codec::Vp8, Codec::Vp9 { profile: 2 }, Codec::Av1 { profile: 1 }, H264];

#[test]
fn keyframes_are_told_from_other_packets() {
    let [vp8, vp9, av1, _] = VIDEO;
    for (codec, payload, expected) in [
        (vp8, &[0x10, 0x00][..], true),
        (vp8, &[0x90, 0xe0, 0x81, 0x01, 0x01, 0x01, 0x50], true),
        (vp8, &[0x90, 0x80, 0x02, 0x51], false),
        (vp8, &[0x80, 0x80, 0x02, 0x50], false),
        (vp9, &[0x8a], true),
        (vp9, &[0xc8], false),
        (vp9, &[0x84], false),
        (av1, &[0x68], true),
        (av1, &[0x50], false),
        (H264, &[0x67, 0x42], true),
        (H264, &[0x78, 0, 2, 0x09, 0xf0, 0, 2, 0x67, 0x42], true),
        (H264, &[0x78, 0, 2, 0x09, 0x67, 0, 9, 0x41], false),
        (H264, &[0x7c, 0x85], false),
    ] {
        assert_eq!(codec.starts_keyframe(payload), expected, "{codec:?} {payload:x?}");
    }
}

#[test]
fn a_sync_point_moves_across_the_wrap_both_ways() {
    let point = SyncPoint { ntp: 10 << 32, timestamp: u32::MAX - 44_999 };
    let later = point.at(45_000, Kind::Video);
    assert_eq!((later.ntp, later.at(point.timestamp, Kind::Video)), (11 << 32, point));
}

#[test]
fn a_batch_survives_a_relay_and_a_cut_one_is_refused() {
    let mut rng = fastrand::Rng::with_seed(8);
    for _ in 0..500 {
        let codec = *rng.choice(&VIDEO).unwrap();
        let payload = (0..rng.usize(..40)).map(|_| rng.u8(..)).collect::<Vec<_>>();
        let packet =
            |_| Packet { sequence: rng.u16(..), timestamp: rng.u32(..), marker: rng.bool(), payload: &payload };
        let packets = [(); 3].map(packet);
        let mut writer = BatchWriter::new(codec);
        packets.iter().for_each(|packet| writer.push(*packet));
        let sync = rng.bool().then(|| SyncPoint { ntp: rng.u64(..), timestamp: rng.u32(..) });
        let tracks = Tracks { audio: rng.bool().then_some(Codec::Opus), video: Some(codec) };
        let batch = writer.finish_layer(tracks, sync, rng.usize(..Layers::MAX), (0..rng.usize(..5)).collect());
        assert_eq!(Batch::parse(batch.bytes().clone()).as_ref(), Ok(&batch));
        assert_eq!(batch.packets().collect::<Vec<_>>(), packets);
        assert_eq!(Batch::parse(batch.bytes().slice(..batch.bytes().len() - rng.usize(1..9))), Err(BatchError));
    }
}
