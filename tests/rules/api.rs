//! Where rules come from, and what they outlive.

use std::fs;

use serde_json::json;
use weir_testkit::*;

fn names(node: &Node) -> Vec<String> {
    node.items("rules").iter().map(|rule| rule["name"].as_str().unwrap().into()).collect()
}

#[test]
fn rules_outlive_an_empty_redis_and_a_restart_of_all_nodes_and_a_deleted_one_stays_away() {
    let mut redis = Redis::start();
    let [mut a, mut b] = Node::cluster(&redis, &[]);
    a.put_rule("kept", json!({"match": "sport/*", "retention": "30d"}));
    b.put_rule("deleted", json!({"match": "*", "retention": "1d"}));
    eventually("both rules", || [&a, &b].iter().all(|node| names(node) == ["deleted", "kept"]));
    eventually("both on disk", || {
        fs::read_to_string(b.data.path().join(".tables/rules.jsonl")).unwrap().contains("kept")
    });

    b.process.kill();
    assert_eq!(a.admin("DELETE", "/api/v1/rules/deleted").status, 204);
    a.process.kill();
    redis.restart();
    b.restart();
    a.restart();
    let [c] = Node::cluster(&redis, &[]);
    eventually("one rule", || [&a, &b, &c].iter().all(|node| names(node) == ["kept"]));

    redis.process.kill();
    c.put_rule("meanwhile", json!({"match": "x"}));
    redis.restart();
    eventually("the rule of the outage", || names(&a) == ["kept", "meanwhile"]);
    let _publisher = a.push("sport/1");
    eventually("the stream's rules", || {
        b.items("streams").first().is_some_and(|stream| stream["rules"] == json!(["kept"]))
    });
}

#[test]
fn a_bad_rule_and_a_change_to_one_from_a_file_are_refused_with_the_cause() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "[[rules]]\nname = 'own'\nmatch = 'a*'\nretention = '1d'\n[[rules]]\nmatch = 'b'\n").unwrap();
    let mut node = Node::start(&[("WEIR_CONFIG", file.path().to_str().unwrap())]);
    assert_eq!(
        node.items("rules?stream=ab"),
        [json!({"name": "own", "origin": "file", "match": "a*", "retention": "1d"})]
    );
    for refused in [node.try_put_rule("own", &json!({"match": "c"})), node.admin("DELETE", "/api/v1/rules/own")] {
        assert!(refused.status == 409 && refused.body.contains("settings file"), "{}", refused.body);
    }
    let refused = node.try_put_rule("new", &json!({"match": "c", "record": true, "dvr": "soon"}));
    assert!(refused.status == 400 && refused.body.contains("dvr: "), "{}", refused.body);
    node.put_rule("alone", json!({"match": "c"}));
    node.restart();
    assert_eq!(names(&node), ["alone", "file-2", "own"]);

    fs::write(&file, "[[rules]]\nmatch = 'a'\nrecord = 'yes'\n").unwrap();
    let checked = weir().arg("config").env("WEIR_CONFIG", file.path()).output().unwrap();
    assert!(String::from_utf8_lossy(&checked.stderr).contains("rules, number 1: record: "));
}

/// Limit: Rules
#[test]
fn rules_past_the_limit_are_refused_and_idle_ones_cost_redis_nothing() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let put =
        |number: usize| a.put_rule(&number.to_string(), json!({"match": format!("other-{number}"), "record": true}));
    std::thread::scope(|scope| {
        (0..8).for_each(|first| _ = scope.spawn(move || (first..1000).step_by(8).for_each(put)))
    });
    assert_eq!(a.try_put_rule("more", &json!({"match": "a"})).status, 409);
    a.put_rule("0", json!({"match": "*", "retention": "30d"}));
    within(3 * PATIENCE, "all rules", || b.items("rules?limit=1000").len() == 1000);
    let _publishers: Vec<_> = (0..20).map(|number| a.push(&number.to_string())).collect();
    // Only a node's lease is renewed, which pings once and runs one script.
    let other_scripts = || redis.calls("evalsha").abs_diff(redis.calls("ping")) + redis.calls("hgetall");
    let before = (other_scripts(), redis.calls("ping"));
    eventually("three renewals of each", || redis.calls("ping") >= before.1 + 6);
    assert!(other_scripts().abs_diff(before.0) <= 4);
}

#[test]
fn a_url_among_the_backups_is_refused_and_a_stored_one_is_left_out_of_its_rule() {
    let mut node = Node::start(&[]);
    let url = format!("rtsp://admin:hush@127.0.0.1:{}/x", free_port());
    let refused = node.try_put_rule("a", &json!({"match": "a", "backup": ["spare", url]}));
    assert!(refused.status == 400 && refused.body.contains("backup: ") && !refused.body.contains("hush"));

    node.put_rule("a", json!({"match": "a", "record": true, "backup": ["spare", "marker"]}));
    node.process.kill();
    let journal = node.data.path().join(".tables/rules.jsonl");
    fs::write(&journal, fs::read_to_string(&journal).unwrap().replace("marker", &url)).unwrap();
    node.restart();
    let expected = json!({"name": "a", "origin": "api", "match": "a", "record": true, "backup": ["spare"]});
    assert_eq!(node.items("rules"), [expected]);
}
