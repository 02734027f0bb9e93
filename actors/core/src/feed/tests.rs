use std::{
    iter,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use weir_media::{Codec, Frame, Micros, SECOND, Sample, Stamp, Track, Tracks, codec::aac, picture::TestPicture, rtp};
use weir_protocol::{Epoch, Instance, Payload, Position, fragments::Fragment};

use super::*;
use crate::budget::Budget;

const VIEWER: Reader = Reader::Viewer { zero_copy: false };

fn storage(limit: usize) -> Storage {
    Storage { budget: Budget::new(limit), memory_file: None, initial: 10, window: Duration::ZERO }
}

fn at(seq: u64) -> Position {
    Position { epoch: Epoch { micros: 1, node: Instance(1) }, seq }
}

fn write(producer: &Producer, seqs: impl IntoIterator<Item = u64>, size: usize) {
    for seq in seqs {
        producer
            .write(
                at(seq),
                Default::default(),
                Payload::Fragment(Fragment { duration: 1.0, data: vec![0; size].into() }),
            )
            .unwrap();
    }
}

fn poll(cursor: &mut Cursor, is_sending: bool) -> Poll<Next> {
    cursor.poll(&mut Context::from_waker(Waker::noop()), is_sending)
}

fn read(cursor: &mut Cursor) -> Vec<u64> {
    let item = || if let Poll::Ready(Next::Item(item)) = poll(cursor, false) { Some(item.position.seq) } else { None };
    iter::from_fn(item).collect()
}

#[test]
fn a_resuming_reader_gets_no_repeat_even_when_it_is_ahead() {
    let feed = Feed::new(&storage(1 << 20));
    let producer = feed.producer();
    write(&producer, [0, 1, 1, 0, 2], 1);
    let [mut behind, mut ahead] =
        [0, 3].map(|seq| feed.cursor(VIEWER, Start { after: Some(at(seq)), ..Start::default() }));
    write(&producer, 3..6, 1);
    assert_eq!((read(&mut behind), read(&mut ahead)), (vec![1, 2, 3, 4, 5], vec![4, 5]));
}

#[test]
fn a_viewer_that_resumes_from_before_the_buffer_is_counted() {
    let feed = Feed::new(&storage(1 << 20));
    let mut late = feed.cursor(VIEWER, Start { after: Some(at(3)), ..Start::default() });
    write(&feed.producer(), 8..10, 1);
    assert!(matches!(poll(&mut late, false), Poll::Ready(Next::Skipped(4))));
    assert_eq!(read(&mut late), [8, 9]);
}

#[test]
fn a_promised_backlog_counts_as_buffered() {
    let feed = Feed::new(&storage(1 << 20));
    let producer = feed.producer();
    producer.promise_backlog(10);
    let mut brief = feed.cursor(VIEWER, Start { most: Some(2), ..Start::default() });
    write(&producer, 0..11, 1);
    assert_eq!(read(&mut brief), [8, 9, 10]);
}

#[test]
fn a_replaced_producer_cannot_write() {
    let feed = Feed::new(&storage(1 << 20));
    let old = feed.producer();
    let _new = feed.producer();
    assert!(matches!(
        old.write(at(0), Default::default(), Payload::Fragment(Fragment { duration: 1.0, data: "x".into() })),
        Err(WriteError::Revoked)
    ));
}

#[test]
fn a_viewer_that_falls_off_is_counted_and_goes_live() {
    let feed = Feed::new(&storage(1 << 30));
    let mut slow = feed.cursor(VIEWER, Start::default());
    write(&feed.producer(), 0..30, 2 << 20);
    assert!(matches!(poll(&mut slow, false), Poll::Ready(Next::Skipped(29))));
    assert_eq!(read(&mut slow), [29]);
}

#[test]
fn a_busy_stream_takes_its_room_from_the_others_and_gives_it_all_back() {
    let storage = storage(1 << 20);
    let feeds = [Feed::new(&storage), Feed::new(&storage)];
    write(&feeds[0].producer(), 0..8, 100_000);
    write(&feeds[1].producer(), 0..50, 100_000);
    assert!(storage.budget.used() <= 1 << 20);
    assert_eq!(read(&mut feeds[0].cursor(VIEWER, Start::default())).last(), Some(&7));
    drop(feeds);
    assert_eq!(storage.budget.used(), 0);
}

#[test]
fn a_stalled_viewer_is_shed_only_when_its_memory_is_needed() {
    let feed = Feed::new(&storage(1 << 20));
    let producer = feed.producer();
    let mut stalled = feed.cursor(VIEWER, Start::default());
    write(&producer, [0], 600_000);
    let _stuck_in = poll(&mut stalled, false);
    write(&producer, 1..4, 10);
    assert!(poll(&mut stalled, true).is_pending());
    write(&producer, 4..6, 300_000);
    assert!(matches!(poll(&mut stalled, true), Poll::Ready(Next::Shed)));
}

/// Limit: A WebRTC stream's buffer
#[test]
fn a_webrtc_stream_is_of_no_use_from_before_5_s_without_a_keyframe() {
    let feed = Feed::new(&Storage { window: Duration::from_secs(60), initial: 1, ..storage(1 << 20) });
    let producer = feed.producer();
    let tracks = rtp::Tracks { audio: None, video: Some(rtp::Codec::Vp8) };
    for second in 0..12 {
        let mut batch = rtp::BatchWriter::new(rtp::Codec::Vp8);
        let is_key = [0, 7, 9].contains(&second);
        batch.push(rtp::Packet { sequence: 0, timestamp: 0, marker: true, payload: &[0x10, (!is_key).into(), 7] });
        let stamp = Stamp { time: second as Micros * SECOND, ..Stamp::default() };
        producer.write(at(second), stamp, Payload::Rtp(batch.finish(tracks, None))).unwrap();
    }
    assert_eq!(read(&mut feed.cursor(VIEWER, Start::WINDOW)), [7, 8, 9, 10, 11]);
}

/// Writes a frame of each track, of which 0 is the video, and returns how often each woke a reader that takes batches.
fn wakes_for(order: &[u8], readers: usize) -> Vec<usize> {
    struct Count(AtomicUsize);
    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    let feed = Feed::new(&storage(1 << 20));
    let picture = TestPicture::default().samples().remove(0);
    let sound = Track::new(1, Codec::Aac, aac::USUAL_CONFIG.to_vec().into()).unwrap();
    let tracks = Tracks::new(vec![picture.track().clone(), sound], Vec::new());
    let producer = feed.producer();
    let mut cursor = feed.cursor(VIEWER, Start::default());
    let wakes = Arc::new(Count(0.into()));
    let _others: Vec<_> = (1..readers).map(|_| feed.cursor(VIEWER, Start::default())).collect();
    cursor.take_batches();
    let woken = (0..).zip(order).map(|(seq, &track)| {
        while cursor.poll(&mut Context::from_waker(&wakes.clone().into()), false).is_ready() {}
        let sample = Sample { tracks: tracks.clone(), frame: Frame { track, ..picture.frame.clone() } };
        producer.write(at(seq), Stamp::default(), Payload::Frame(sample)).unwrap();
        wakes.0.swap(0, Relaxed)
    });
    woken.collect()
}

#[test]
fn a_batch_ends_with_a_picture_or_with_the_fifth_sound() {
    assert_eq!(wakes_for(&[1, 1, 0, 1, 1, 1, 1, 1], 1), [0, 0, 1, 0, 0, 0, 0, 1]);
}

#[test]
fn the_batch_of_a_crowd_ends_with_the_second_picture_or_with_the_fifth_sound() {
    assert_eq!(wakes_for(&[1, 0, 1, 0, 0, 1, 1, 1, 1, 1], super::batch::CROWD), [0, 0, 0, 1, 0, 0, 0, 0, 0, 1]);
}

#[test]
fn the_init_data_that_a_relayed_frame_repeats_is_charged() {
    let storage = storage(1 << 20);
    let picture = TestPicture::default().samples().remove(0);
    let track = Track { init: vec![0; 4000].into(), ..picture.track().clone() };
    let sample = Sample { tracks: Tracks::new(vec![track], Vec::new()), ..picture };
    let item = Item::new(at(0), Stamp::default(), Payload::Frame(sample), &storage).unwrap();
    let sent: usize = item.native().iter().map(|part| part.len()).sum();
    assert!(storage.budget.used() >= sent);
}
