use weir_media::{Codec, Tier, Track};

use super::*;

fn entry(sequence: u64, parts: usize, is_open: bool) -> Entry {
    let part = |index| PartEntry { uri: format!("{sequence}.{index}"), seconds: 0.17, is_independent: index == 0 };
    let track = Track::new(0, Codec::Mp3, Default::default()).unwrap();
    Entry {
        uri: if is_open { String::new() } else { sequence.to_string() },
        sequence,
        seconds: 2.0,
        parts: (0..parts).map(part).collect(),
        cmaf: Some(Cmaf { init: "init".into(), track: track.into(), time: 0, since: 0 }),
        ..Entry::default()
    }
}

#[test]
fn every_name_survives_its_text_and_no_other_text_panics() {
    let mut rng = fastrand::Rng::with_seed(12);
    for _ in 0..2000 {
        let tier = Tier::ALL[rng.usize(..3)];
        let parts = PartLength::fitting([rng.f64() * 60.0].into_iter());
        let format = [
            Format::Classic(tier),
            Format::Cmaf {
                tier,
                parts,
                converts_audio: rng.bool(),
                burst_delay: BurstDelay::covering(rng.i64(0..9_000_000)),
            },
        ][rng.usize(..2)];
        let rendition = [Rendition::Video, Rendition::Audio][rng.usize(..2)](rng.u8(..));
        let variant = Variant { rendition, format };
        let media = MediaName {
            source: rng.u32(..),
            sequence: rng.u64(..),
            part: Some(rng.u32(..)).filter(|_| rng.bool()),
            cut_short: Some(rng.u32(..)).filter(|_| rng.bool()),
        };
        let dated = DatedName { date: rng.i64(0..), cut_short: media.cut_short };
        for name in [
            FileName::Playlist(variant),
            FileName::WholePlaylist(variant),
            FileName::Media(variant, media),
            FileName::Dated(variant, dated),
            FileName::Init(variant, rng.u32(..)),
        ] {
            let mut text = name.to_string();
            assert_eq!(FileName::parse(&text), Some(name));
            text.insert(rng.usize(..text.len()), ['é', '-', '.', '_', '9'][rng.usize(..5)]);
            assert!(FileName::parse(&text).is_none_or(|read| FileName::parse(&read.to_string()) == Some(read)));
        }
    }
}

#[test]
fn usual_frame_rates_get_the_shortest_parts() {
    let millis = |rate: f64| PartLength::fitting([rate].into_iter()).target() / 1000;
    assert_eq!([23.976, 24.0, 25.0, 29.97, 30.0, 50.0, 60.0].map(millis), [171; 7]);
    assert_eq!([15.0, 10.0, 5.0, 0.5].map(millis), [342, 342, 1026, 1026]);
}

#[test]
fn a_blocking_request_waits_for_its_part_and_is_refused_far_ahead() {
    let ask = |query, last: &Entry| Directives::parse(query).and_then(|directives| directives.are_met(last, 0.171));
    let open = entry(10, 3, true);
    let closed = entry(10, 12, false);
    for (query, last, answer) in [
        ("", &open, Ok(true)),
        ("_HLS_msn=9&_HLS_part=99", &open, Ok(true)),
        ("_HLS_msn=10&_HLS_part=2", &open, Ok(true)),
        ("_HLS_msn=10&_HLS_part=3", &open, Ok(false)),
        ("_HLS_msn=10", &open, Ok(false)),
        ("_HLS_msn=10", &closed, Ok(true)),
        ("_HLS_msn=10&_HLS_part=99", &closed, Ok(false)),
        ("_HLS_msn=12&_HLS_part=0", &open, Ok(false)),
        ("_HLS_msn=13", &open, Err(BadDirective::SegmentTooFar)),
        ("_HLS_msn=10&_HLS_part=21", &open, Err(BadDirective::PartTooFar)),
        ("_HLS_part=1", &open, Err(BadDirective::PartAlone)),
        ("_HLS_msn=-1", &open, Err(BadDirective::NotANumber("_HLS_msn"))),
        ("_HLS_skip=maybe", &open, Err(BadDirective::Skip)),
    ] {
        assert_eq!(ask(query, last), answer, "{query}");
    }
}

#[test]
fn a_delta_leaves_out_old_segments_and_parts_are_listed_only_near_the_end() {
    let entries: Vec<_> = (0..16).map(|sequence| entry(sequence, 2, sequence == 15)).collect();
    let write = |is_delta| {
        let low_latency = Some(LowLatency { part_seconds: 0.171, is_delta, ..LowLatency::default() });
        Playlist { target_seconds: 4, low_latency, ..Playlist::default() }.write(&entries)
    };
    let count = |text: &str| ["#EXTINF", "#EXT-X-PART:", "#EXT-X-MAP"].map(|tag| text.matches(tag).count());
    assert_eq!(count(&write(false)), [15, 12, 1]);
    assert_eq!(count(&write(true)), [12, 12, 1]);
    assert!(write(true).contains("SKIPPED-SEGMENTS=3\n") && write(true).contains("MEDIA-SEQUENCE:0\n"));
}

#[test]
fn players_are_sent_to_a_segment_that_has_a_keyframe() {
    let entries: Vec<_> =
        (0..12).map(|number| Entry { is_dependent: number % 4 != 1, ..entry(number, 0, false) }).collect();
    let playlist = Playlist { target_seconds: 4, ..Playlist::default() };
    assert!(playlist.write(&entries).contains("TIME-OFFSET=10.050"));
    assert!(playlist.write(&entries[..4]).contains("TIME-OFFSET=2.050"));
    assert!(!playlist.write(&entries[1..2]).contains("TIME-OFFSET"));
}

#[test]
fn a_token_reaches_every_url_that_has_no_signature() {
    let text = "#EXT-X-MAP:URI=\"i\"\n# URI=\"note\"\n#EXT-X-PART:URI=\"p?sig=s\",INDEPENDENT=YES\na\nb?sig=s\n";
    assert_eq!(with_query(text, "t"), text.replace("\"i\"", "\"i?t\"").replace("\na\n", "\na?t\n"));
}

#[test]
fn a_discontinuity_is_told_as_soon_as_the_segment_before_it_is_closed() {
    let low_latency = Some(LowLatency { breaks_next: true, ..LowLatency::default() });
    let text = Playlist { target_seconds: 4, low_latency, ..Playlist::default() }.write(&[entry(7, 1, false)]);
    assert!(text.ends_with("\n7\n#EXT-X-DISCONTINUITY\n"), "{text}");
}
