//! A viewer of three layers behind a simulated link, on a clock of the test's own.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use weir_media::rtp::{Batch, BatchWriter, Codec, Packet, Tracks};

use super::{
    Egress, Plain, Rtcp, Secure,
    tests::{agreement, connect},
    twcc::Arrivals,
};

const RATES: [usize; 3] = [500_000, 150_000, 1_500_000];
const FRAME_MILLIS: u64 = 40;
const DELAY_MILLIS: u64 = 20;

struct Scene {
    start: Instant,
    millis: u64,
    rng: fastrand::Rng,
    egress: Egress,
    node: Secure,
    viewer: Secure,
    sequences: [u16; 3],
    wants_keyframe: bool,
    bits_per_second: f64,
    /// The link drops what would wait longer.
    buffer_millis: f64,
    loss: f64,
    link_free_at: f64,
    in_flight: VecDeque<(u64, u16)>,
    arrivals: Arrivals,
    reports: VecDeque<(u64, Rtcp)>,
    /// The layer and the number of each packet of media that was sent, and when.
    sent: Vec<(u8, u16, u64)>,
}

impl Scene {
    fn new(buffer_millis: f64) -> Self {
        let (node, viewer) = connect(None).unwrap();
        let start = Instant::now();
        Self {
            start,
            millis: 0,
            rng: fastrand::Rng::with_seed(1),
            egress: Egress::new(&agreement(&[], false), start),
            node,
            viewer,
            sequences: [0, 20_000, 65_000],
            wants_keyframe: true,
            bits_per_second: 3e6,
            buffer_millis,
            loss: 0.0,
            link_free_at: 0.0,
            in_flight: VecDeque::new(),
            arrivals: Arrivals::default(),
            reports: VecDeque::new(),
            sent: Vec::new(),
        }
    }

    fn frame(&mut self, layer: usize, is_key: bool) -> Batch {
        let bytes = RATES[layer] / 8 * FRAME_MILLIS as usize / 1000 * if is_key { 3 } else { 1 };
        let count = bytes.div_ceil(1100);
        let mut writer = BatchWriter::new(Codec::Vp8);
        for index in 0..count {
            let mut payload = vec![layer as u8; bytes / count];
            payload[..2].copy_from_slice(&[if index == 0 { 0x10 } else { 0 }, (!is_key).into()]);
            self.sequences[layer] = self.sequences[layer].wrapping_add(1);
            let timestamp = (self.millis * 90) as u32 + 7_000_000 * layer as u32;
            writer.push(Packet {
                sequence: self.sequences[layer],
                timestamp,
                marker: index + 1 == count,
                payload: &payload,
            });
        }
        writer.finish_layer(Tracks { audio: None, video: Some(Codec::Vp8) }, None, layer, (0..3).collect())
    }

    fn step(&mut self) {
        self.millis += 5;
        let now = self.start + Duration::from_millis(self.millis);
        if self.millis.is_multiple_of(FRAME_MILLIS) {
            let is_key = self.millis.is_multiple_of(5 * FRAME_MILLIS) && std::mem::take(&mut self.wants_keyframe);
            for layer in 0..3 {
                let batch = self.frame(layer, is_key);
                self.egress.take(&batch, &mut self.node, now);
            }
        }
        while let Some((_, report)) = self.reports.pop_front_if(|(due, _)| *due <= self.millis) {
            self.egress.read_rtcp(&report, &mut self.node, now);
        }
        self.egress.transmit(&mut self.node, now);
        self.wants_keyframe |= self.egress.take_keyframe_request(now);
        for (datagram, size) in self.node.take_datagrams().runs(1) {
            let Ok(Some(Plain::Rtp(packet))) = self.viewer.read(datagram, now) else { panic!("it cannot be read") };
            self.sent.extend(packet.payload.last().map(|layer| (*layer, packet.header.sequence_number, self.millis)));
            let begins = self.link_free_at.max(self.millis as f64);
            if begins - (self.millis as f64) < self.buffer_millis && self.rng.f64() >= self.loss {
                self.link_free_at = begins + size as f64 * 8000.0 / self.bits_per_second;
                let number = u16::from_be_bytes(packet.header.get_extension(1).unwrap()[..].try_into().unwrap());
                self.in_flight.push_back((self.link_free_at as u64 + DELAY_MILLIS, number));
            }
        }
        while let Some((at, number)) = self.in_flight.pop_front_if(|(at, _)| *at <= self.millis) {
            self.arrivals.record(number, self.start + Duration::from_millis(at));
        }
        if let Some(report) = self.millis.is_multiple_of(100).then(|| self.arrivals.report(1, 1)).flatten() {
            self.reports.push_back((self.millis + DELAY_MILLIS, vec![Box::new(report)]));
        }
    }

    /// Returns each layer that the viewer was moved to, and after how many milliseconds.
    fn run(&mut self, seconds: u64) -> Vec<(u8, u64)> {
        let from = self.sent.len().saturating_sub(1);
        let began = self.millis;
        (0..seconds * 200).for_each(|_| self.step());
        assert!(self.sent.windows(2).all(|pair| pair[1].1 == pair[0].1.wrapping_add(1)), "the numbers have a gap");
        let changes = self.sent[from..].windows(2).filter(|pair| pair[0].0 != pair[1].0);
        changes.map(|pair| (pair[1].0, pair[1].2 - began)).collect()
    }

    fn layer(&self) -> u8 {
        self.sent.last().unwrap().0
    }
}

#[test]
fn a_narrowed_link_gets_the_layer_that_fits_at_once_stays_there_and_climbs_back() {
    for buffer_millis in [40.0, 200.0, 2000.0] {
        let mut scene = Scene::new(buffer_millis);
        scene.run(3);
        assert_eq!(scene.layer(), 2);
        scene.bits_per_second = 400e3;
        let changes = scene.run(15);
        assert!(matches!(changes[..], [(1, ..800)]), "{changes:?} with a buffer of {buffer_millis} ms");
        scene.bits_per_second = 3e6;
        let changes = scene.run(11);
        assert!(matches!(changes[..], [(0, _), (2, _)]), "{changes:?} with a buffer of {buffer_millis} ms");
    }
}

#[test]
fn random_loss_costs_no_layer_and_a_pin_holds_whatever_the_link_carries() {
    let mut scene = Scene::new(200.0);
    scene.run(3);
    scene.loss = 0.08;
    assert_eq!(scene.run(10), []);
    scene.egress.pin(Some(1), scene.start);
    scene.bits_per_second = 300e3;
    assert!(matches!(scene.run(4)[..], [(0, _)]));
    scene.egress.pin(None, scene.start);
    assert!(matches!(scene.run(4)[..], [(1, _)]));
}

#[test]
fn a_new_viewer_gets_all_since_the_last_keyframe_at_once() {
    let mut scene = Scene::new(2000.0);
    scene.bits_per_second = 50e6;
    let mut recent = Vec::new();
    for frame in 0..100 {
        scene.millis += FRAME_MILLIS;
        recent.extend((0..3).map(|layer| scene.frame(layer, frame % 50 == 0)));
    }
    let began = scene.millis;
    let packets: usize =
        recent[150..].iter().filter(|batch| batch.layer == 2).map(|batch| batch.packets().count()).sum();
    scene.egress.start(
        &recent.iter().collect::<Vec<_>>(),
        Duration::from_secs(4),
        scene.start + Duration::from_secs(4),
    );
    // This source makes no keyframe on request.
    for _ in 0..100 {
        scene.wants_keyframe = false;
        scene.step();
    }
    assert!(scene.sent.len() > packets && scene.sent.iter().all(|(layer, ..)| *layer == 2));
    assert!(scene.sent[0].2 == began + 5 && scene.sent[packets].2 > began + 200, "it is paced");
}
