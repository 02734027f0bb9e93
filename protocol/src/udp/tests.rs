use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use weir_media::{Sample, TrackAssembler, picture::TestPicture, ts};

use super::*;

/// Three seconds, with a keyframe in each.
fn source() -> Vec<Sample> {
    let mut picture = TestPicture::default();
    (0..3).flat_map(|_| picture.samples()).collect()
}

fn sent(url: &str) -> Vec<Vec<u8>> {
    let mut now = Instant::now();
    // The sequence numbers wrap.
    let mut sender = Sender::new(&url.parse().unwrap(), 65_530, now);
    let mut datagrams = Vec::new();
    sender.describe(source()[0].tracks.clone());
    for sample in source() {
        sender.write(&sample, &ts::frame_packets(&sample));
        while let Some(due) = sender.deadline() {
            now = now.max(due);
            let burst: Vec<_> = std::iter::from_fn(|| sender.transmit(now)).collect();
            assert!(burst.concat().len() < 32 << 10);
            datagrams.extend(burst);
        }
    }
    datagrams
}

/// The numbers of the frames that come out. One that is damaged has none, and fails.
fn received(datagrams: impl IntoIterator<Item = (u16, Vec<u8>)>) -> Vec<usize> {
    let mut receiver = Receiver::new(None);
    let mut assembler = TrackAssembler::default();
    let mut now = Instant::now();
    for (port, datagram) in datagrams {
        now += Duration::from_millis(5);
        receiver.receive(&datagram, SocketAddr::from(([127, 0, 0, 1], port)), now, &mut assembler).unwrap();
    }
    assembler.start();
    let source = source();
    let number = |sample: Sample| {
        let is_it = |own: &Sample| (own.frame.dts - sample.frame.dts).abs() < 20 && own.frame.data == sample.frame.data;
        source.iter().position(is_it).expect("a damaged frame")
    };
    std::iter::from_fn(|| assembler.pop()).map(number).collect()
}

fn from_one(datagrams: Vec<Vec<u8>>) -> impl Iterator<Item = (u16, Vec<u8>)> {
    datagrams.into_iter().map(|datagram| (1, datagram))
}

#[test]
fn rtp_is_put_in_order_and_repeats_reports_and_a_second_sender_are_passed_over() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut datagrams = sent("rtp://host:9");
    datagrams[1..].chunks_mut(4).for_each(|run| rng.shuffle(run));
    let report = [&[0x80, 200, 0, 6][..], &[0; 24]].concat();
    let noisy = datagrams.into_iter().flat_map(|datagram| {
        let other = datagram.iter().map(|byte| byte.rotate_left(1)).collect();
        [(1, datagram.clone()), (2, other), (1, report.clone()), (1, datagram)].into_iter().take(rng.usize(1..5))
    });
    assert_eq!(received(noisy), Vec::from_iter(0..source().len()));
}

#[test]
fn bare_packets_may_be_cut_anywhere_even_where_they_look_like_rtp() {
    let bytes = sent("udp://host:9").concat();
    let looks_like_rtp =
        |at: &usize| bytes[*at] >> 4 == 8 && (at + 12 + 4 * usize::from(bytes[*at] & 15)).is_multiple_of(188);
    let at = (1000..bytes.len() - 1000).find(looks_like_rtp).unwrap();
    let end = at.next_multiple_of(188) + 188;
    let pieces = bytes[..at].chunks(1472).chain([&bytes[at..end]]).chain(bytes[end..].chunks(1472));
    assert_eq!(received(from_one(pieces.map(Vec::from).collect())), Vec::from_iter(0..source().len()));
}

#[test]
fn after_any_lost_datagram_pictures_go_on_at_a_keyframe() {
    let source = source();
    for url in ["udp://host:9", "rtp://host:9"] {
        let whole = sent(url);
        for lost in (1..8).chain((8..whole.len() / 2).step_by(whole.len() / 25)) {
            let mut datagrams = whole.clone();
            datagrams.remove(lost);
            let numbers = received(from_one(datagrams));
            assert_eq!(numbers.last(), Some(&(source.len() - 1)));
            assert!(
                numbers.windows(2).all(|pair| pair[1] == pair[0] + 1 || source[pair[1]].frame.is_key),
                "{url} {lost}"
            );
        }
    }
}

#[test]
fn urls_are_read_as_ffmpeg_and_vlc_have_them() {
    let address: Address =
        "udp://@239.1.1.1:5000?fifo_size=9&program=7&pkt_size=376&localaddr=10.0.0.1".parse().unwrap();
    assert!(address.is_multicast() && !address.is_rtp);
    assert_eq!((address.program, address.packets, address.local), (Some(7), 2, Some([10, 0, 0, 1].into())));
    assert_eq!("rtp://10.0.0.2@232.1.1.1:9".parse::<Address>(), "rtp://232.1.1.1:9?sources=10.0.0.2".parse());
    for bad in ["udp://host", "udp://host:0", "udp://host:9?program=0", "udp://host:9?pkt_size=9", "rtp://host:9?fec=1"]
    {
        assert!(bad.parse::<Address>().is_err(), "{bad}");
    }
}
