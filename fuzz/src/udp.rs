//! MPEG-TS in datagrams.

use std::time::{Duration, Instant};

use weir_media::{TrackAssembler, ts};
use weir_protocol::udp::{Address, Receiver, Sender};

use crate::{
    joined, messages,
    samples::{make, serve},
};

/// The first message is the URL, and each other a datagram.
pub fn udp(input: &[u8]) -> bool {
    let mut messages = messages(input);
    let address = String::from_utf8_lossy(messages.next().unwrap_or_default()).parse::<Address>();
    let mut receiver = Receiver::new(address.ok().and_then(|address| address.program));
    let mut assembler = TrackAssembler::default();
    let mut now = Instant::now();
    let _ = messages.try_for_each(|datagram| {
        now += Duration::from_millis(40);
        let port = u16::from(datagram.len() % 2 == 1);
        receiver.receive(datagram, ([127, 0, 0, 1], port).into(), now, &mut assembler)
    });
    serve(&mut assembler)
}

pub fn udp_seeds() -> Vec<Vec<u8>> {
    let seed = |url: &str| {
        let mut sender = Sender::new(&url.parse().unwrap(), 65_534, Instant::now());
        let mut messages = vec![Vec::from(url)];
        for sample in make() {
            sender.describe(sample.tracks.pair(ts::why_unsupported));
            sender.write(&sample, &ts::frame_packets(&sample));
            messages.extend(std::iter::from_fn(|| sender.transmit(sender.deadline()?)));
        }
        joined(messages)
    };
    ["udp://239.1.1.1:9?program=1&ttl=1&localaddr=10.0.0.1", "rtp://10.0.0.2@[::1]:9?pkt_size=376"].map(seed).into()
}
