use serde_json::{Value, json};

use super::*;
use crate::StreamId;

fn stream(name: &str) -> StreamId {
    name.parse().unwrap()
}

#[test]
fn each_field_comes_from_the_rule_with_the_most_literal_characters() {
    let rules = json!([
        {"match": "*", "record": true, "dvr": "1h", "retention": "30d"},
        {"match": "sport/*", "dvr": "2h"},
        {"match": "*/private", "record": false, "dvr": "off", "name": "private"},
    ]);
    let rules = RuleSet::of_setting(&rules.to_string()).unwrap();
    let said = |name| {
        let policy = rules.policy(&stream(name));
        (policy.record, policy.rewind().map(|dvr| dvr.as_secs() / 3600))
    };
    assert_eq!(said("news"), (Some(true), Some(1)));
    assert_eq!(said("sport/a"), (Some(true), Some(2)));
    assert_eq!(said("sport/private"), (Some(false), None));
    assert_eq!(said("hls/sport%2Fa/ladder"), (None, Some(2)));
    assert_eq!(said("hls/a/id/1x1/live.m3u8"), (None, None));
    let names: Vec<_> = rules.matching(&stream("sport/private")).map(|named| named.name.to_string()).collect();
    assert_eq!(names, ["private", "file-2", "file-1"]);
}

#[test]
fn a_bad_rule_is_refused_by_its_field_and_never_quoted() {
    let wrong = [
        ("match", json!("")),
        ("record", json!("hush")),
        ("retention", json!(30)),
        ("dvr", json!("25h")),
        ("renditions", json!("ORIGINAL,hush")),
        ("previews", json!("256x144")),
        ("source", json!("file:///hush")),
        ("restream", json!(["rtmp://host/app/hush", "http://host/hush"])),
        ("backup", json!([1])),
        ("start", json!("2030-01-01 hush")),
        ("end", json!("2030-01-01T00:00:00")),
        ("loop", json!("hush")),
        ("silent_audio", json!(0)),
        ("source", json!("udp://host:9?program=hush")),
        ("encryption", json!("hush")),
        ("countries", json!(["DE", "UK"])),
        ("countries", json!([])),
        ("countries", json!("hush")),
        ("restream", json!("rtmp://host/app/hush#audio=spanish")),
        ("restream", json!("srt://host:9?passphrase=hush-hush-hush&pbkeylen=7")),
        ("recrod", json!(true)),
    ];
    for (field, value) in wrong {
        let mut rule = json!({"match": "a"});
        rule[field] = value;
        let bad = Rule::parse(&rule).err().unwrap();
        assert!(bad.field == field && !bad.fix.contains("hush"), "{bad}");
    }
    assert_eq!(Rule::parse(&json!({"match": "*", "source": "rtsp://cam/1"})).err().unwrap().field, "source");
    assert!(Rule::parse(&Value::Null).is_err());
}

#[test]
fn patterns_match_as_a_plain_search_does_and_ladders_name_their_source() {
    fn search(pattern: &[char], name: &[char]) -> bool {
        match pattern {
            [] => name.is_empty(),
            ['*', rest @ ..] => (0..=name.len()).any(|skip| search(rest, &name[skip..])),
            [first, rest @ ..] => name.first() == Some(first) && search(rest, &name[1..]),
        }
    }
    let mut rng = fastrand::Rng::with_seed(3);
    let mut text = |parts: &[&str]| -> String { (0..rng.usize(1..6)).map(|_| *rng.choice(parts).unwrap()).collect() };
    for _ in 0..5000 {
        let pattern = text(&["a", "é", "/", "*", "*"]);
        let name = text(&["a", "a", "é", "/", "%", "2F", "25"]);
        let expected = search(&pattern.chars().collect::<Vec<_>>(), &name.chars().collect::<Vec<_>>());
        assert_eq!(
            Rule::parse(&json!({"match": pattern})).unwrap().matches(&stream(&name)),
            expected,
            "{pattern} {name}"
        );
        assert_eq!(stream(&name).ladder().unwrap().ladder_source(), Some(stream(&name)));
    }
}

#[test]
fn a_rule_holds_from_its_start_to_its_end_and_only_its_retention_outlasts_it() {
    let rules = json!([
        {"match": "*", "retention": "1h"},
        {"match": "a", "source": "slate.mp4"},
        {"match": "a", "name": "night", "source": "film.mp4", "record": true, "retention": "9h",
         "start": "1970-01-01T02:00:10+02:00", "end": "1970-01-01T00:00:20Z"},
    ]);
    let rules = RuleSet::of_setting(&rules.to_string()).unwrap();
    let time = |seconds| std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds);
    let said = |seconds| {
        let rules = rules.at(time(seconds));
        let Policy { source, source_start, record, retention, .. } = rules.policy(&stream("a"));
        (source.unwrap(), source_start, record, retention.unwrap().as_secs() / 3600, rules.next_change())
    };
    assert_eq!(said(9), ("slate.mp4".into(), None, None, 1, Some(time(10))));
    assert_eq!(said(10), ("film.mp4".into(), Some(time(10)), Some(true), 9, Some(time(20))));
    assert_eq!(said(20), ("slate.mp4".into(), None, None, 9, None));
    let backwards = json!({"match": "a", "start": "2030-01-01T00:00:00Z", "end": "2030-01-01T00:00:00Z"});
    assert_eq!(Rule::parse(&backwards).err().unwrap().field, "end");
}

#[test]
fn backups_form_a_loop_only_if_their_rules_hold_at_one_time() {
    let with_start = |start| {
        let first = json!({"match": "a", "backup": "b", "end": "2030-01-02T00:00:00Z"});
        RuleSet::of_setting(&json!([first, {"match": "b", "backup": "a", "start": start}]).to_string())
    };
    assert!(with_start("2030-01-02T00:00:00Z").is_ok());
    assert!(with_start("2030-01-01T00:00:00Z").is_err());
}

#[test]
fn a_stored_rule_opens_with_an_option_that_its_release_did_not_read() {
    let rule = json!({"match": "a", "record": true, "source": "srt://host:9?pbkeylen=7"});
    assert!(Rule::parse(&rule).is_err());
    assert_eq!(Rule::parse_stored(&rule).unwrap().policy.record, Some(true));
}

#[test]
fn slips_of_typing_are_taken_as_meant_or_refused_all_at_once() {
    let typed = json!({"match": " a ", "backup": ["b, c.mp4 ", "d"], "source": "off"});
    let rule = Rule::parse_new(&typed).ok().unwrap();
    assert_eq!(Value::from(rule.fields), json!({"match": "a", "backup": ["b", "c.mp4", "d"], "source": "off"}));
    let rules = json!([{"match": "a", "source": "film.mp4"}, {"name": "b", "match": "a", "source": "off"}]);
    assert_eq!(RuleSet::of_setting(&rules.to_string()).unwrap().policy(&stream("a")).source, None);

    let is_taken = |source| Rule::parse_new(&json!({"match": "a", "source": source})).is_ok();
    assert!(
        ["film.mp4", "films/talk", "my.films/a.mp4", "v1.2/list.m3u8", "http://a/b?c=1,2"].into_iter().all(is_taken)
    );
    assert!(
        !["10.0.0.5", "10.0.0.5/1", "cdn.example.com/a.m3u8", "cam:554/1", "rtsp://cam/…"].into_iter().any(is_taken)
    );

    let wrong = json!({"dvr": "25h", "record": 1, "restream": "rtmp://a/b/c, rtmp://d/e/f"});
    let fields = Vec::from_iter(Rule::parse_new(&wrong).err().unwrap().into_iter().map(|bad| bad.field));
    assert_eq!(fields, ["dvr", "record", "match", "restream"]);
}

#[test]
fn a_comparison_tells_what_starts_stops_loses_and_is_kept_less_long_also_later() {
    let told = |before: Value, after: Value, live: &[StreamId]| {
        let [before, after] = [before, after].map(|rules| RuleSet::of_setting(&rules.to_string()).unwrap());
        let names = ["x".parse().unwrap()];
        let effects = Comparison::new(&before, &after, &names, std::time::UNIX_EPOCH).effects(live);
        Vec::from_iter(effects.into_iter().map(|effect| format!("{:?} {}", effect.kind, effect.text)))
    };
    let all = json!({"name": "all", "match": "*", "record": true, "retention": "6m"});
    let exempt = json!({"name": "x", "match": "a*", "retention": "off", "restream": "rtmp://host/app/hush"});
    assert_eq!(
        told(json!([all, exempt]), json!([all]), &[stream("ab"), stream("b")]),
        [
            "Delete a*: keeps recordings and previews for 6 minutes, and no longer for ever",
            "Stop ab (live): stops restreaming (rtmp://host)",
            "Stop a*: stops restreaming (rtmp://host)",
        ]
    );
    let later = json!({"name": "x", "match": "a", "retention": "90s", "dvr": "1m", "start": "2030-01-01T00:00:00Z"});
    assert_eq!(
        told(json!([all]), json!([all, later]), &[]),
        [
            "Delete a: keeps recordings and previews for 1 minute 30 seconds, and no longer for 6 minutes, \
             from 2030-01-01T00:00:00Z on",
            "Override the rule x wins over all in retention where both match, since it names the streams more exactly",
            "Start a: starts rewind (1 minute), from 2030-01-01T00:00:00Z on",
        ]
    );
    assert_eq!(
        told(json!([all]), json!([all, {"name": "x", "match": "*", "record": false}]), &[stream("a")]),
        [
            "Override the rule all wins over x in record where both match, since they are equals and its name sorts first"
        ]
    );
}
