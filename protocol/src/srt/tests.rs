use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use weir_media::{MILLISECOND, Sample, TrackAssembler, picture::TestPicture};

use super::{packet::SEQUENCE_MASK, *};
use crate::{Datagrams, auth::Action};

const STEP: Duration = Duration::from_millis(2);

fn options(latency_millis: u64, passphrase: Option<&str>) -> Options {
    Options {
        latency: Duration::from_millis(latency_millis),
        passphrase: passphrase.map(|text| text.parse().unwrap()),
        key_length: None,
        max_stall: Duration::from_secs(60),
    }
}

fn address(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

fn transmit(connection: &mut Connection, now: Instant) -> Vec<Vec<u8>> {
    let mut out = Datagrams::default();
    connection.transmit(now, &mut out);
    assert!(connection.end().is_some() || connection.deadline() > now, "its owner would spin");
    out.runs(1).map(|(datagram, _)| datagram.into()).collect()
}

/// A caller that has its cookie, and whose first packet is the hundredth before sequence numbers wrap.
fn induce(listener: &Listener, options: Options, now: Instant) -> Caller {
    let mut caller = Caller::new(options, "read:one:token", || u64::from(SEQUENCE_MASK) - 99, now);
    let request = caller.request(now);
    let Some(Arrival::Answer(answer)) = listener.read(&request, address(1), now) else { panic!() };
    assert!(answer.len() <= request.len());
    assert!(listener.read(&answer, address(1), now).is_none(), "two listeners would answer each other for ever");
    assert!(matches!(caller.read(&answer, now), Ok(Progress::Advanced)));
    caller
}

/// The caller's end, and the listener's. The first answer is lost.
fn connect(calling: Options, listening: &Options, now: Instant) -> Result<[Connection; 2], Rejection> {
    let listener = Listener::new(now).advertising(listening.key_length);
    let mut caller = induce(&listener, calling, now);
    let Some(Arrival::Request(request)) = listener.read(&caller.request(now), address(1), now) else { panic!() };
    assert_eq!(request.target().unwrap().stream, "one");
    let mut accepted = match request.negotiate(listening, now) {
        Ok(accepted) => accepted,
        Err(rejection) => return Err(caller.read(&request.reject(rejection, now), now).err().unwrap()),
    };
    assert!(transmit(&mut accepted, now).is_empty());
    accepted.accept(now);
    assert_eq!(transmit(&mut accepted, now).len(), 1);
    accepted.receive(&caller.request(now), now);
    let Progress::Connected(called) = caller.read(&transmit(&mut accepted, now)[0], now)? else { panic!() };
    Ok([*called, accepted])
}

/// Two ends on a virtual clock, 100 ms of round trip apart. The first sends a picture every 40 ms.
struct Network {
    ends: [Connection; 2],
    now: Instant,
    rng: fastrand::Rng,
    loss: f64,
    /// How many more loss reports get through.
    reports_left: usize,
    /// By when they arrive, and at which end.
    in_flight: BTreeMap<(Instant, usize), Vec<Vec<u8>>>,
    sent: Vec<Sample>,
    assembler: TrackAssembler,
    last_timestamp: u32,
}

impl Network {
    fn new(ends: [Connection; 2], now: Instant, seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        let assembler = TrackAssembler::default();
        Self {
            ends,
            now,
            rng,
            loss: 0.0,
            reports_left: usize::MAX,
            in_flight: BTreeMap::new(),
            sent: Vec::new(),
            assembler,
            last_timestamp: 0,
        }
    }

    fn run(&mut self, time: Duration, step: Duration) {
        let until = self.now + time;
        while self.now < until {
            self.now += step;
            while let Some(due) = self.in_flight.first_entry().filter(|first| first.key().0 <= self.now) {
                let ((_, end), datagrams) = due.remove_entry();
                datagrams.iter().for_each(|datagram| self.ends[end].receive(datagram, self.now));
            }
            for end in 0..2 {
                let mut datagrams = transmit(&mut self.ends[end], self.now);
                if let Some(data) = datagrams.iter().rfind(|datagram| datagram[0] < 0x80) {
                    self.last_timestamp = u32::from_be_bytes(data[8..12].try_into().unwrap());
                }
                datagrams.retain(|_| self.rng.f64() >= self.loss);
                let is_report = |datagram: &Vec<u8>| datagram.starts_with(&[0x80, 3]);
                datagrams.retain(|datagram| self.reports_left > 0 || !is_report(datagram));
                self.reports_left =
                    self.reports_left.saturating_sub(datagrams.iter().filter(|sent| is_report(sent)).count());
                self.in_flight.insert((self.now + Duration::from_millis(50), 1 - end), datagrams);
            }
            self.ends[1].read(&mut self.assembler).unwrap();
        }
    }

    fn send(&mut self, count: usize) {
        let key = TestPicture::default().samples().remove(0);
        self.ends[0].describe(key.tracks.clone());
        for _ in 0..count {
            let mut sample = key.clone();
            let kind = if self.sent.len().is_multiple_of(25) { 0x65 } else { 0x41 };
            let slice =
                [vec![kind, 0xff], (0..self.rng.usize(1000..9000)).map(|_| self.rng.u8(1..)).collect()].concat();
            sample.frame.data = [&(slice.len() as u32).to_be_bytes(), &slice[..]].concat().into();
            sample.frame.is_key = kind == 0x65;
            sample.frame.dts = 40 * MILLISECOND * self.sent.len() as i64;
            self.ends[0].write(&sample, &TS_PACKETS.0(&sample).bytes);
            self.sent.push(sample);
            self.run(Duration::from_millis(40), STEP);
        }
    }

    /// The numbers of the pictures that arrived, each of which must be whole.
    fn received(&mut self) -> Vec<usize> {
        self.run(Duration::from_secs(2), STEP);
        self.assembler.start();
        let check = |sample: Sample| {
            let number = (sample.frame.dts / (40 * MILLISECOND)) as usize;
            assert!(sample.frame.data.ends_with(&self.sent[number].frame.data), "picture {number} is damaged");
            number
        };
        std::iter::from_fn(|| self.assembler.pop()).map(check).collect()
    }
}

#[test]
fn every_picture_survives_loss_both_ways_while_sequence_numbers_wrap_and_keys_change() {
    for (seed, passphrase) in (0..).zip([None, None, Some("ten letters"), Some("ten letters")]) {
        let now = Instant::now();
        let mut ends = connect(options(500, passphrase), &options(120, passphrase), now).unwrap();
        ends.rotate_left(seed as usize % 2);
        let mut network = Network::new(ends, now, seed);
        network.loss = 0.05;
        network.send(300);
        assert_eq!(network.received(), Vec::from_iter(0..300));
        assert!(network.ends[0].is_acknowledged());
        for Statistics { round_trip, lost, resent, dropped } in network.ends.iter().map(Connection::statistics) {
            assert!((95..115).contains(&round_trip.unwrap().as_millis()), "{round_trip:?}");
            assert!((35..120).contains(&lost) && resent >= lost && dropped == 0, "{lost} {resent} {dropped}");
        }
    }
}

#[test]
fn a_packet_is_sent_again_even_if_its_report_is_lost() {
    let now = Instant::now();
    let mut network = Network::new(connect(options(500, None), &options(500, None), now).unwrap(), now, 5);
    network.loss = 0.02;
    network.reports_left = 1;
    network.send(150);
    assert_eq!(network.received(), Vec::from_iter(0..150));
    assert!(network.ends[1].statistics().lost > 5);
}

#[test]
fn timestamps_wrap_after_71_minutes_of_keepalives() {
    let now = Instant::now();
    let mut network = Network::new(connect(options(500, None), &options(500, None), now).unwrap(), now, 7);
    network.run(Duration::from_micros(1 << 32) - Duration::from_secs(3), Duration::from_secs(1));
    network.loss = 0.05;
    network.send(25);
    assert!(network.last_timestamp > u32::MAX - 3_000_000);
    network.send(75);
    assert!(network.last_timestamp < 3_000_000);
    assert_eq!(network.received(), Vec::from_iter(0..100));
}

#[test]
fn after_an_outage_video_goes_on_at_a_keyframe_and_a_long_one_ends_both_ends() {
    let now = Instant::now();
    let mut network = Network::new(connect(options(120, None), &options(120, None), now).unwrap(), now, 1);
    for (loss, count) in [(0.0, 10), (1.0, 55), (0.0, 35)] {
        network.loss = loss;
        network.send(count);
    }
    let received = network.received();
    assert_eq!(received[..9], Vec::from_iter(0..9));
    assert!(received.ends_with(&Vec::from_iter(75..100)));
    assert!(received.windows(2).all(|pair| pair[1] == pair[0] + 1 || pair[1] % 25 == 0), "{received:?}");
    assert!(network.ends.iter().all(|end| end.statistics().dropped > 0 && end.end().is_none()));
    network.loss = 1.0;
    network.run(Duration::from_secs(6), STEP);
    assert!(network.ends.iter().all(|end| end.end() == Some(End::Silent)));
}

#[test]
fn the_greater_latency_is_used_and_passphrases_must_match() {
    let now = Instant::now();
    for [calling, listening] in [[500, 120], [120, 500]] {
        for end in connect(options(calling, None), &options(listening, None), now).unwrap() {
            assert_eq!([end.receiving_latency(), end.sending_latency()], [Duration::from_millis(500); 2]);
        }
    }
    let refusal = |calling, listening| connect(options(0, calling), &options(0, listening), now).err();
    assert_eq!(refusal(Some("ten letters"), Some("ten others")), Some(Rejection::BAD_SECRET));
    assert_eq!(refusal(None, Some("ten letters")), Some(Rejection::UNSECURE));
    assert_eq!(refusal(Some("ten letters"), None), Some(Rejection::UNSECURE));
}

#[test]
fn a_cookie_is_good_only_for_its_address_and_its_time() {
    let now = Instant::now();
    let listener = Listener::new(now);
    let request = induce(&listener, options(0, None), now).request(now);
    let is_taken = |listener: &Listener, port, seconds| {
        listener.read(&request, address(port), now + Duration::from_secs(seconds)).is_some()
    };
    assert!(is_taken(&listener, 1, 0) && is_taken(&listener, 1, 61));
    assert!(!is_taken(&listener, 2, 0) && !is_taken(&listener, 1, 121) && !is_taken(&Listener::new(now), 1, 0));
}

#[test]
fn loss_reports_and_a_full_receiver_cannot_make_a_sender_flood_or_hoard() {
    let now = Instant::now();
    let mut network = Network::new(connect(options(120, None), &options(120, None), now).unwrap(), now, 1);
    network.loss = 1.0;
    network.send(20);
    let [sender, _] = &mut network.ends;
    let first = SEQUENCE_MASK - 99;
    let report = packet::words([0x8003_0000, 0, 0, 0, 1 << 31 | first, 5000]);
    let no_room = packet::words([0x8002_0000, 1, 0, 0, first, 1000, 0, 0]);
    let mut now = network.now;
    for _ in 0..200 {
        now += STEP;
        [&report, &no_room].into_iter().for_each(|datagram| sender.receive(datagram, now));
        transmit(sender, now);
    }
    assert!((256..400).contains(&sender.statistics().resent), "{:?}", sender.statistics());
    sender.write(&network.sent[0], &[0x47; 188]);
    for _ in 0..62 {
        assert!(!sender.is_idle());
        now += Duration::from_secs(1);
        sender.receive(&no_room, now);
        transmit(sender, now);
    }
    assert_eq!(sender.end(), Some(End::Stalled));
}

#[test]
fn no_datagram_panics_an_end_or_fills_its_memory() {
    let mut rng = fastrand::Rng::with_seed(3);
    for passphrase in [None, Some("ten letters")] {
        let now = Instant::now();
        let ends = connect(options(120, passphrase), &options(120, passphrase), now).unwrap();
        let mut network = Network::new(ends, now, 2);
        network.send(5);
        let kinds = [0, 1, 2, 3, 6, 7].map(|kind| kind << 16).into_iter().chain([0x7fff_0003, 0x7fff_0004]);
        let kinds: Vec<u32> = kinds.map(|kind| kind | 1 << 31).collect();
        for _ in 0..5000 {
            let mut word = || [rng.u32(..), rng.u32(..50), SEQUENCE_MASK - rng.u32(..120), u32::MAX][rng.usize(..4)];
            let mut words: Vec<_> = (0..20).map(|_| word()).collect();
            words[0] = if rng.bool() { words[0] & SEQUENCE_MASK } else { kinds[rng.usize(..kinds.len())] };
            let datagram = &packet::words(words)[..rng.usize(..80)];
            network.now += Duration::from_millis(rng.u64(..3));
            for end in &mut network.ends {
                end.receive(datagram, network.now);
                transmit(end, network.now);
                let _ = end.read(&mut TrackAssembler::default());
                end.discard_input();
                assert!(end.held() < 1 << 20);
            }
        }
    }
}

#[test]
fn both_forms_of_stream_id_are_read() {
    let target = |action, stream: &str, token: &str| Ok(Target { action, stream: stream.into(), token: token.into() });
    for (text, expected) in [
        ("publish:a/b:t.u", target(Action::Publish, "a/b", "t.u")),
        ("read:a", target(Action::Play, "a", "")),
        ("read:a:b:", target(Action::Play, "a:b", "")),
        ("#!::r=a,m=publish,s=t", target(Action::Publish, "a", "t")),
        ("%23!::u=me,s=t,r=a", target(Action::Play, "a", "t")),
        ("#!::r=a,m=bidirectional", Err(Rejection::BAD_MODE)),
        ("#!::m=request", Err(Rejection::BAD_REQUEST)),
        ("a", Err(Rejection::BAD_REQUEST)),
    ] {
        assert_eq!(Target::parse(text), expected, "{text}");
    }
}

#[test]
fn urls_are_read_as_people_write_them() {
    let address: Address =
        "srt://[::1]:9?streamid=#!::r=a,m=request&passphrase=a+b%26c456789&latency=500".parse().unwrap();
    assert_eq!((&*address.host, address.port, &*address.stream_id), ("::1", 9, "#!::r=a,m=request"));
    assert_eq!((address.passphrase, address.latency.as_millis()), ("a+b&c456789".parse().ok(), 500));
    assert_eq!("srt://host:9/?latency=500000".parse::<Address>().unwrap().latency.as_millis(), 500);
    for bad in ["srt://host", "srt://host:9?mode=rendezvous", "srt://host:9?passphrase=short", "srt://host:9?latency=x"]
    {
        assert!(bad.parse::<Address>().is_err(), "{bad}");
    }
}

#[test]
fn a_caller_uses_its_own_length_of_key_or_the_listeners_and_a_shorter_one_is_refused() {
    let with = |length: &str| {
        let address: Address = format!("srt://host:9?pbkeylen={length}").parse().unwrap();
        Options { key_length: address.key_length, ..options(120, Some("0123456789")) }
    };
    let refusal = |calling, listening| connect(with(calling), &with(listening), Instant::now()).err();
    for (calling, listening) in [("32", "32"), ("256", "24"), ("0", "32"), ("24", "0")] {
        assert_eq!(refusal(calling, listening), None, "{calling} {listening}");
    }
    assert_eq!(refusal("24", "32"), Some(Rejection::CRYPTO));
}
