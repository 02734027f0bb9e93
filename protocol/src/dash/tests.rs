use weir_media::{Codec, Measure, Micros, SECOND, Track};

use super::*;
use crate::{
    encryption::{ContentKey, Schedule, Scheme},
    hls::{Cmaf, Entry, Rendition},
};

const LIVE: Live = Live {
    origin: 0,
    depth: Some(10 * SECOND),
    target: 4 * SECOND,
    delay: None,
    is_over: false,
    reader: Reader::Standard,
};

fn track() -> Track {
    Track::new(0, Codec::Mp3, Default::default()).unwrap()
}

/// Segments of 2 s from `since` on. The last is open, and has half a second.
fn run(since: Micros, count: i64) -> Vec<Entry> {
    let entry = |number: i64| Entry {
        uri: if number + 1 < count { "whole".into() } else { String::new() },
        sequence: (since + number) as u64,
        seconds: if number + 1 < count { 2.0 } else { 0.5 },
        cmaf: Some(Cmaf {
            init: "init.mp4".into(),
            track: track().into(),
            time: (since + 2 * number) * SECOND,
            since: since * SECOND,
        }),
        ..Entry::default()
    };
    (0..count).map(entry).collect()
}

fn write(entries: &[Entry], live: Option<Live>) -> Option<String> {
    write_with(entries, live, None)
}

fn write_with(entries: &[Entry], live: Option<Live>, keys: Option<&Schedule>) -> Option<String> {
    let measure = Measure { track: track(), peak_rate: 1, average_rate: 1, frame_rate: 1.0, has_captions: false };
    let template = "$Time$.m4s".into();
    let rendition = Rendition::Audio(0);
    write_manifest(
        &[Representation { rendition, measure: &measure, folder: "", template: ("", template), entries, next: None }],
        live,
        keys,
    )
}

#[test]
fn a_period_keeps_its_start_while_its_segments_leave_and_only_low_latency_lists_the_open_one() {
    let text = write(&run(100, 20), Some(LIVE)).unwrap();
    assert!(
        text.contains(r#"start="PT100.000S""#) && text.contains(r#"<S t="128000000" d="2000000" r="5"/>"#),
        "{text}"
    );
    assert!(text.contains(r#"value="1970-01-01T00:02:18.500Z""#), "{text}");
    let text = write(&run(100, 20), Some(Live { delay: Some(SECOND), ..LIVE })).unwrap();
    assert!(text.contains(r#"r="4"/>"#) && !text.contains("availabilityTimeOffset"), "{text}");
}

#[test]
fn a_discontinuity_begins_a_period_once_that_has_a_whole_segment() {
    let periods = |count| {
        let entries = [&run(100, 4)[..3], &run(107, count)].concat();
        write(&entries, Some(LIVE)).unwrap().matches("<Period ").count()
    };
    assert_eq!([1, 2, 9].map(periods), [1, 2, 1]);
    assert_eq!(write(&run(100, 1), Some(LIVE)), None);
}

#[test]
fn a_key_begins_a_period_with_its_first_segment_while_that_is_still_open() {
    let key = |period| (period, ContentKey::derive("", Scheme::Cbcs, &"a".parse().unwrap(), period).into());
    let keys = Schedule::Changing { length: std::time::Duration::from_secs(15), keys: [90, 105].map(key).into() };
    let text = write_with(&run(100, 4), Some(LIVE), Some(&keys)).unwrap();
    let (old, new) = text.split_once(r#"<Period id="105000000" start="PT106.000S">"#).expect(&text);
    assert!(old.contains(r#"media="0000005a"#) && old.contains(r#"<S t="100000000" d="2000000" r="2"/>"#), "{text}");
    assert!(new.contains(r#"media="00000069"#) && new.contains(r#"<S t="106000000" d="2000000"/>"#), "{text}");
}

#[test]
fn a_finished_recording_begins_at_zero_and_a_token_reaches_its_urls() {
    let text =
        personalize(&write(&run(100, 5)[1..4], None).unwrap(), Some("tkn=a"), Some("next.mpd?tkn=a&vid=b"), None);
    for expected in [
        "mediaPresentationDuration=\"PT6.000S\">\n<Location>next.mpd?tkn=a&amp;vid=b</Location>\n",
        r#"start="PT0.000S""#,
        r#"presentationTimeOffset="102000000" initialization="init.mp4?tkn=a" media="$Time$.m4s?tkn=a""#,
    ] {
        assert!(text.contains(expected), "{expected} in {text}");
    }
}
