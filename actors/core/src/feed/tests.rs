use std::{
    iter,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, Wake, Waker},
    time::{Duration, Instant},
};

use weir_media::{Codec, Frame, Micros, SECOND, Sample, Stamp, Track, Tracks, codec::aac, picture::TestPicture, rtp};
use weir_protocol::{Epoch, Instance, Payload, Position, fragments::Fragment};

use super::{batch::Batch, load::Load, *};
use crate::budget::Budget;

const VIEWER: Reader = Reader::Viewer { zero_copy: false, pace: Pace::Prompt };
const FORWARD: Reader = Reader::Viewer { zero_copy: false, pace: Pace::Forward };

fn storage(limit: usize) -> Storage {
    Storage { budget: Budget::new(limit), memory_file: None, initial: 10, window: Duration::ZERO, load: Arc::default() }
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

/// Track 0 is video at 30 pictures a second, and track 1 is sound.
fn frame(storage: &Storage, seq: u64, track: u8, is_key: bool) -> Item {
    static PICTURE: LazyLock<Sample> = LazyLock::new(|| TestPicture::default().samples().remove(0));
    let picture = PICTURE.clone();
    let sound = Track::new(1, Codec::Aac, aac::USUAL_CONFIG.to_vec().into()).unwrap();
    let tracks = Tracks::new(vec![picture.track().clone(), sound], Vec::new());
    let duration = [33_333, 21_333][usize::from(track)];
    let frame = Frame { track, is_key, duration, data: vec![0; 4000].into(), ..picture.frame };
    Item::new(at(seq), Stamp::default(), Payload::Frame(Sample { tracks, frame }), storage).unwrap()
}

/// Takes each frame's track and its arrival in milliseconds, and returns those of the arrivals that end a batch.
fn batch_ends(wait: Option<u64>, frames: &[(u8, u64)]) -> Vec<u64> {
    let (storage, start, mut batch) = (storage(1 << 20), Instant::now(), Batch::default());
    let mut ends = |track, millis| {
        batch.add(
            &frame(&storage, 0, track, true),
            wait.map(Duration::from_millis),
            start + Duration::from_millis(millis),
        )
    };
    frames.iter().filter(|(track, millis)| ends(*track, *millis)).map(|(_, millis)| *millis).collect()
}

#[test]
fn a_batch_ends_with_the_last_picture_that_comes_in_time() {
    let frames = [(1, 10), (1, 31), (0, 33), (1, 52), (0, 66), (1, 74), (1, 95), (0, 100), (1, 116), (0, 133)];
    assert_eq!(batch_ends(None, &frames).len(), frames.len());
    assert_eq!(batch_ends(Some(2), &frames), [33, 66, 100, 133]);
    assert_eq!(batch_ends(Some(100), &frames), [100]);
    assert_eq!(batch_ends(Some(2), &[(1, 0), (1, 21), (1, 42), (1, 64), (1, 85)]), [85]);
}

#[test]
fn only_a_reader_that_takes_batches_waits_and_not_where_reads_are_merged() {
    struct Count(AtomicUsize);
    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    let wait = Duration::from_secs(60);
    let storage = Storage { load: Load { fixed: Some(wait), ..Load::default() }.into(), ..storage(1 << 20) };
    let source = Feed::new(&storage);
    let publisher = source.producer();
    let feed = source.filling();
    let producer = feed.producer();
    producer.filled();
    let mut readers =
        [VIEWER, FORWARD].map(|reader| (feed.cursor(reader, Start::default()), Arc::new(Count(0.into()))));
    let mut wakes_by = |act: &dyn Fn()| {
        for (cursor, wakes) in &mut readers {
            while cursor.poll(&mut Context::from_waker(&wakes.clone().into()), false).is_ready() {}
        }
        act();
        readers.each_ref().map(|(_, wakes)| wakes.0.swap(0, Relaxed))
    };
    let write = || producer.append(frame(&storage, 0, 0, true)).unwrap();
    assert_eq!(wakes_by(&write), [1, 0]);
    assert!(producer.batch_due().is_some());
    assert_eq!(wakes_by(&|| producer.end_batch()), [1, 1]);
    assert_eq!(publisher.merge_reads(), Some(wait));
    assert_eq!(wakes_by(&write), [1, 1]);
    let _prompt = source.cursor(VIEWER, Start::default());
    assert_eq!(publisher.merge_reads(), None);
    assert_eq!(wakes_by(&write), [1, 0]);
}

#[test]
fn waits_follow_the_load() {
    let load = Load::default();
    let waits = |is_watched| {
        (load.write_wait().unwrap().as_millis(), load.read_wait(|| is_watched).map(|wait| wait.as_millis()))
    };
    let mut clients = vec![load.sources.join(), load.batched_readers.join()];
    assert_eq!(waits(true), (2, None));
    clients.extend((0..500).map(|_| load.batched_readers.join()));
    assert_eq!(waits(true), (100, None));
    clients.extend((0..31).map(|_| load.sources.join()));
    assert_eq!([waits(true), waits(false)], [(100, Some(80)), (100, Some(250))]);
    drop(clients);
    assert_eq!(waits(false), (0, None));
}

#[test]
fn streams_whose_past_nobody_can_use_share_an_eighth_of_the_budget() {
    let storage = Storage { window: Duration::from_secs(60), ..storage(8 << 20) };
    // 200 frames of 4 kB, one for each 100 ms until now, with a keyframe each `gop`. Returns how many are kept.
    let kept = |feed: &Arc<Feed>, gop: u64| {
        let mut state = feed.state.lock();
        let now = Instant::now();
        for seq in 0..199 {
            let mut item = frame(&storage, seq, 0, seq % gop == 0);
            item.arrived = now - Duration::from_millis(100 * (199 - seq));
            state.note_keyframes(&item, item.arrived);
            state.bytes += item.len();
            state.items.push_back(item.into());
        }
        drop(state);
        feed.producer().write(at(199), Stamp::default(), frame(&storage, 199, 0, false).payload).unwrap();
        feed.state.lock().items.len()
    };
    let alone = Feed::new(&storage);
    assert_eq!(kept(&alone, 20), 200);
    let second = Feed::new(&storage);
    assert_eq!(kept(&second, 20), (512 << 10) / 4512);

    let _crowd: Vec<_> = (0..100).map(|_| storage.load.unsought.join()).collect();
    assert_eq!(kept(&Feed::new(&storage), 20), 30, "from a second before the last keyframe");
    assert_eq!(kept(&Feed::new(&storage), 100), 110);
    let with_reader = |reader, rests| {
        let feed = Feed::new(&storage);
        let cursor = feed.cursor(reader, Start::default());
        if rests {
            cursor.rest();
        }
        kept(&feed, 20)
    };
    assert_eq!([with_reader(VIEWER, true), with_reader(FORWARD, true)], [200, 30]);
    assert_eq!(with_reader(FORWARD, false), 200, "a viewer that lags keeps its place");
    let recorded = Feed::new(&storage);
    recorded.producer().expect_job();
    assert_eq!(kept(&recorded, 20), 200);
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
