//! Viewers of every kind in three sites, through each fault of a link.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use weir_testkit::*;

use super::{
    audience::{Face, Viewer},
    *,
};
use crate::soak::{
    EndOnDrop,
    reel::{PICTURES_PER_SECOND, Reel, SECONDS, TURN},
};

const SECOND: usize = PICTURES_PER_SECOND as usize;

/// Sends the reel over and over, in real time.
#[derive(Default)]
struct Streamer {
    /// The connection that takes over at the next keyframe.
    next: Mutex<Option<Transport>>,
    pictures: AtomicUsize,
    /// The first picture of the latest connection.
    moved_at: AtomicUsize,
    bytes: AtomicUsize,
    is_over: AtomicBool,
}

impl Streamer {
    fn run(&self, reel: &Reel) {
        let (mut connection, start) = (None, Instant::now());
        for turn in 0.. {
            let frames = reel.turn(turn, SECONDS, false);
            for frame in frames.frames.iter().filter(|frame| frame.kind != 2) {
                let millis = frame.millis + 1000 * (turn * SECONDS) as i64;
                thread::sleep(Duration::from_millis(millis as u64).saturating_sub(start.elapsed() + seconds(1)));
                if self.is_over.load(Relaxed) {
                    return;
                }
                let is_keyframe = (frame.track, frame.kind) == (0, 1);
                if let Some(mut next) = self.next.lock().unwrap().take_if(|_| is_keyframe) {
                    next.say(frames.codec_data());
                    frames.frames.iter().filter(|init| init.kind == 2).for_each(|init| next.send(&init.message()));
                    connection = Some(next);
                    self.moved_at.store(self.pictures.load(Relaxed), Relaxed);
                }
                self.pictures.fetch_add((frame.track == 0).into(), Relaxed);
                let Some(connection) = &mut connection else { continue };
                connection.send(&Frame { millis, ..frame.clone() }.message());
                self.bytes.fetch_add(frame.data.len(), Relaxed);
            }
        }
    }

    fn move_to(&self, node: &Node) {
        *self.next.lock().unwrap() = Some(node.publish("a.raw"));
        eventually("the streamer to begin", || self.next.lock().unwrap().is_none());
    }

    /// What leaves through each door for each byte of media, over a second of it.
    fn sent_per_byte<const N: usize>(&self, doors: [&Proxy; N]) -> [f64; N] {
        let (pictures, bytes) = (self.pictures.load(Relaxed), self.bytes.load(Relaxed));
        let sent = doors.map(|door| (door, door.sent()));
        eventually("a second", || self.pictures.load(Relaxed) >= pictures + SECOND);
        sent.map(|(door, sent)| (door.sent() - sent) as f64 / (self.bytes.load(Relaxed) - bytes) as f64)
    }
}

#[test]
fn viewers_of_every_face_lose_nothing_to_takeovers_a_cut_and_a_publisher_that_moves() {
    let reel = &Reel::make();
    let [mut eu, mut us, asia] = Site::network([("eu", 2), ("us", 3), ("asia", 1)], &[]);
    eu.door.route_to(&[eu.nodes[1].port]);
    let doors = [&eu, &us, &asia].map(|site| site.door.clone());
    let streamer = &Streamer::default();
    thread::scope(|scope| {
        let _end = EndOnDrop(&streamer.is_over);
        scope.spawn(|| streamer.run(reel));
        streamer.move_to(&eu.nodes[0]);
        us.nodes.iter().chain(&asia.nodes).for_each(|node| await_stream(node, "a"));
        // The first node with a viewer is its site's root.
        let mut at_root = us.nodes[0].pull("a");
        at_root.take_bytes();
        // Framing adds much to so small a stream, so what one copy takes is measured.
        let mut one = 0.0;
        eventually("a steady link", || {
            let before = std::mem::replace(&mut one, streamer.sent_per_byte([&doors[0]])[0]);
            (1.0..2.0).contains(&one) && (one - before).abs() < 0.15
        });
        let faces = [Face::Fragments, Face::LowLatencyHls, Face::Webrtc, Face::Rtmp];
        let places = [(&eu, 0), (&us, 1), (&asia, 0)];
        let all = places
            .into_iter()
            .flat_map(|(site, node)| faces.into_iter().map(move |face| Viewer::start(site, node, face, "a")));
        let begun = |viewer: &Viewer| eventually(&format!("{} to begin", viewer.name), || viewer.count(reel) > 0);
        let viewers = Vec::from_iter(all.inspect(begun).chain([Viewer::start(&us, 2, Face::Fragments, "a")]));
        let go_on = |viewers: &[Viewer], after: &str| {
            let counts = Vec::from_iter(viewers.iter().map(|viewer| viewer.count(reel)));
            for (viewer, count) in viewers.iter().zip(counts) {
                eventually(&format!("{} after {after}", viewer.name), || viewer.count(reel) >= count + SECOND);
            }
        };
        let expect_copies = |wanted: [f64; 3], after: &str| {
            eventually(&format!("{wanted:?} copies on the links after {after}"), || {
                let copies = streamer.sent_per_byte(doors.each_ref()).map(|sent| sent / one);
                println!("after {after}, {copies:.2?} copies leave eu, us and asia");
                copies.iter().zip(wanted).all(|(copies, wanted)| (copies - wanted).abs() < 0.3)
            });
        };
        go_on(&viewers, "the start");
        expect_copies([2.0, 0.0, 0.0], "the start");

        drop(us.nodes.remove(0));
        us.open();
        go_on(&viewers, "the death of a root");
        drop(eu.nodes.remove(1));
        eu.open();
        go_on(&viewers, "the death of the node that fed both links");
        expect_copies([2.0, 0.0, 0.0], "the takeovers");

        [&eu, &us, &asia].into_iter().for_each(Site::close);
        eventually("the sites to be missed", || asia.nodes[0].metric("unreachable_sites") == 2);
        go_on(&viewers[..faces.len()], "the cut");
        [&eu, &us, &asia].into_iter().for_each(Site::open);
        go_on(&viewers, "the link's return");
        expect_copies([2.0, 0.0, 0.0], "the link's return");

        streamer.move_to(&asia.nodes[0]);
        expect_copies([0.0, 0.0, 2.0], "the move");
        go_on(&viewers, "the move");

        let moved_at = streamer.moved_at.load(Relaxed) as u64;
        for viewer in viewers {
            let (name, face) = (viewer.name.clone(), viewer.face);
            let (media, has_lost_packets) = viewer.finish();
            let numbers = reel.numbers_in(&media);
            let place = |number: &u64| number / TURN * SECONDS * PICTURES_PER_SECOND + number % TURN;
            let pictures = Vec::from_iter(numbers.pictures.iter().map(place));
            // WebRTC shows nothing late, so it goes on at a new source's newest keyframe.
            let is_move = |pair: &[u64]| face == Face::Webrtc && pair[0] < moved_at && moved_at <= pair[1];
            let jumps = Vec::from_iter(pictures.windows(2).filter(|pair| pair[0] + 1 != pair[1] && !is_move(pair)));
            // On a busy machine, the WebRTC client may lose packets that the node has sent.
            let is_whole = jumps.is_empty() && numbers.damaged.is_empty();
            assert!(is_whole || has_lost_packets, "{name}: {jumps:?} {:?}", numbers.damaged);
            assert!(pictures.last() > Some(&moved_at), "{name}");
            if matches!(face, Face::Fragments | Face::Rtmp) {
                let lost = numbers.sounds.windows(2).filter(|pair| pair[0] + 1 != pair[1] && pair[1] % TURN != 0);
                assert_eq!(Vec::from_iter(lost), [[0; 2]; 0], "the sound of {name}");
            }
        }
    });
}
