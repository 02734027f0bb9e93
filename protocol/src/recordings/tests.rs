use weir_media::SECOND;

use super::*;
use crate::StreamId;

fn part(fence: u64, numbers: std::ops::Range<u64>) -> Part {
    let stream: StreamId = "a".parse().unwrap();
    let mut head = Head::new(RecordingId::new(&stream, 1), stream, Purpose::Recording, PartId { fence, number: 0 });
    let text: String = (0..numbers.end).map(|number| format!("#EXTINF:1,\n{number}.ts\n")).collect();
    read_publish_playlist(&text, 0, 0).into_iter().skip(numbers.start as usize).for_each(|segment| head.push(segment));
    Part::new(head.into(), None)
}

#[test]
fn each_segment_counts_once_and_none_of_a_fenced_owner_after_its_successor_began() {
    let show = Show::of(vec![part(2, 5..8), part(1, 0..20), part(3, 7..9), part(4, 0..0), part(2, 5..8)]).unwrap();
    let counted = |part: &Part| -> Vec<_> {
        let accepted = part.head.newest.iter().filter(|segment| part.accepts(segment));
        accepted.map(|segment| (part.head.part.fence, segment.key.1)).collect()
    };
    let all: Vec<_> = show.parts.iter().flat_map(counted).collect();
    assert_eq!(all, [(1, 0), (1, 1), (1, 2), (1, 3), (1, 4), (2, 5), (2, 6), (3, 7), (3, 8)]);
    assert_eq!((show.duration(), show.newest.part.fence), (9 * SECOND, 4));
}

#[test]
fn a_segment_has_one_place_on_the_clock_whoever_writes_it() {
    let mut segments = part(1, 0..10).head.newest.clone();
    segments[6..].iter_mut().for_each(|after_a_break| after_a_break.date += 20 * SECOND);
    let write = |clock: &mut Clock, segment: &Segment| {
        let offset = clock.offset_of(segment);
        clock.note(segment, offset);
        offset / SECOND
    };
    let mut first = Clock::default();
    assert_eq!(Vec::from_iter(segments[..8].iter().map(|segment| write(&mut first, segment))), Vec::from_iter(0..8));
    for from in 0..=8 {
        let mut next = first.clone();
        let offsets = Vec::from_iter(segments[from..].iter().map(|segment| write(&mut next, segment)));
        assert_eq!(offsets, Vec::from_iter(from as i64..10));
    }
}

#[test]
fn a_playlist_says_where_the_clock_jumps() {
    let head = part(1, 0..4).head;
    let segments =
        Vec::from_iter(head.newest.iter().zip([5, 6, 20, 21]).map(|(segment, at)| (head.part, segment, at * SECOND)));
    let place = |&(part, segment, offset): &(_, _, _)| Placed { part, segment, offset, coding: Coding::default() };
    let placed = Vec::from_iter(segments.iter().map(place));
    let playlist = Presentation::new(&placed, false, true, SECOND).playlist(None).unwrap();
    let tags = Vec::from_iter(playlist.lines().filter_map(|line| line.strip_prefix("#EXT-X-WEIR-OFFSET:")));
    assert_eq!(tags, ["5.000,AT=0.000", "20.000,AT=2.000"]);
}

#[test]
fn what_is_left_of_a_released_recording_keeps_its_place() {
    let show = Show::of(vec![part(1, 5..8), part(2, 8..9)]).unwrap();
    assert_eq!([show.offset(), show.end()].map(|time| (time + SECOND / 2) / SECOND), [5, 9]);
}

#[test]
fn a_hole_is_what_another_writer_may_have() {
    let placed = |fence, number, seconds: std::ops::Range<u64>, is_last| {
        let offset = Some(seconds.start as i64 * SECOND);
        let head = Head::clone(&part(fence, seconds).head);
        Part::new(Head { offset, is_last, part: PartId { fence, number }, ..head }.into(), None)
    };
    let holes = |parts: &[Part], is_growing| {
        let holes = Show::of(parts.into()).unwrap().holes(is_growing);
        Vec::from_iter(
            holes
                .iter()
                .filter(|hole| !hole.is_within_a_run)
                .map(|hole| (hole.offsets.0 / SECOND, (hole.offsets.1 / SECOND).min(99))),
        )
    };
    let [a, b, c] = [placed(1, 0, 0..4, false), placed(2, 0, 3..6, false), placed(3, 0, 6..9, true)];
    assert_eq!(holes(&[a.clone(), b.clone(), c.clone()], false), []);
    assert_eq!(holes(&[a.clone(), c.clone()], false), [(4, 6)]);
    assert_eq!(holes(std::slice::from_ref(&b), false), [(0, 3), (6, 99)]);
    assert_eq!(holes(&[a, b], true), []);
    assert_eq!(holes(&[placed(1, 7, 5..9, true)], false), []);
}

#[test]
fn no_name_of_a_stream_reaches_a_path_and_no_two_share_one() {
    let mut rng = fastrand::Rng::with_seed(5);
    let mut folders = std::collections::BTreeMap::new();
    for _ in 0..3000 {
        let name: String =
            (0..rng.usize(1..5)).map(|_| *rng.choice(&["..", "/", "%2F", "a", "A", "🎥", "\0"]).unwrap()).collect();
        let stream: StreamId = name.parse().unwrap();
        let id = RecordingId::new(&stream, 7);
        let head = Head::new(id.clone(), stream, Purpose::Recording, PartId::default());
        assert!(head.folder().bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-".contains(&byte)));
        assert_eq!(RecordingId::of_head_file(&head.file()), Some(id));
        assert_eq!(*folders.entry(head.folder()).or_insert(name.clone()), name);
        assert!(name.parse::<RecordingId>().is_err() && MediaName::parse(&name).is_none());
    }
}
