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
