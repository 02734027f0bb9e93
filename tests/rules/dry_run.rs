//! What an operator is told before a change, and how recordings are found.

use serde_json::json;
use weir_testkit::*;

use super::*;

fn record(node: &Node, stream: &str) {
    let _publisher = feed(node, stream, &piece(0, 3));
    await_finished(node, stream);
}

/// Whether it succeeded, and all that it printed.
fn rules(node: &Node, args: &[&str]) -> (bool, String) {
    let url = format!("http://127.0.0.1:{}", node.admin_port);
    let output = weir().args(["rules", "--url", &url]).args(args).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_dry_run_names_what_would_be_deleted_or_stopped_on_any_node_and_changes_nothing() {
    let redis = Redis::start();
    let [mut a, b] = Node::cluster(&redis, &[SHORT_BREAK]);
    a.put_rule("kept", json!({"match": "talk", "record": true, "retention": "off"}));
    a.put_rule("all", json!({"match": "*", "retention": "1s", "dvr": "off"}));
    record(&a, "talk");
    let _publisher = a.push("show");
    eventually("the rules and the stream", || b.items("rules").len() == 2 && b.items("streams?id=show").len() == 1);
    let before = b.items("rules");

    let (is_done, told) = rules(&b, &["delete", "kept", "--dry-run"]);
    assert!(
        is_done && told.contains("1 second: this deletes 1 recording (") && told.contains(": stops recording"),
        "{told}"
    );
    let told = rules(&b, &["set", "kept", "--match", "talk", "--retention", "6m", "--dry-run"]).1;
    assert!(told.contains("6 minutes: this deletes 1 recording sooner than before, of talk"), "{told}");
    let told =
        rules(&b, &["set", "more", "--match", "sh* ", "--dvr", "1h", "--backup", "gone.mp4, show", "--dry-run"]).1;
    for line in [
        "show (live): starts rewind (1 hour)",
        "more wins over all in dvr",
        "gone.mp4 cannot play now: there is no such file",
    ] {
        assert!(told.contains(line) && !told.contains("backup show"), "{told}");
    }
    let wrong = b.post("dry-run", &json!({"set": [{"name": "x", "match": "x", "dvr": "25h", "source": "10.0.0.5/1"}]}));
    assert_eq!((wrong.status, wrong.json()["mistakes"].as_array().unwrap().len()), (400, 2));
    assert_eq!((b.items("rules"), recordings(&b, "talk").len()), (before, 1));

    let drained = |node: &Node| b.api(&format!("nodes/{}/drain", node.id));
    assert_eq!([drained(&a)["recordings"].clone(), drained(&b)["recordings"].clone()], [1, 0]);
    assert_eq!(drained(&b)["other_nodes"], 1);
    a.process.kill();
    assert_eq!(drained(&b)["other_nodes"], 0);
    assert_eq!(b.post("dry-run", &json!({"delete": ["kept"]})).json()["partial"], true);
    within(3 * PATIENCE, "the lost node", || b.items("lost-nodes").iter().any(|node| node["id"] == a.id));
    a.restart();
    eventually("its return", || b.items("lost-nodes").is_empty() && b.items("nodes").len() == 2);
    assert_eq!(b.admin("POST", &format!("/api/v1/nodes/{}/drain", a.id)).status, 202);
    a.process.exit_within(3 * PATIENCE);
    eventually("its leaving", || b.api("nodes")["partial"] == false && b.items("nodes").len() == 1);
    assert!(b.items("lost-nodes").is_empty());
}

#[test]
fn an_export_is_imported_whole_or_not_at_all_and_deletes_only_on_a_yes() {
    let [from, to] = [(); 2].map(|()| Node::start(&[SHORT_BREAK]));
    from.put_rule("all", json!({"match": "*", "retention": "1s"}));
    from.put_rule("talk", json!({"match": "talk", "retention": "off", "restream": ["rtmp://127.0.0.1:9/app/key"], "end": "2001-01-01T00:00:00Z"}));
    to.put_rule("old", json!({"match": "*", "record": true}));
    record(&to, "talk");
    record(&to, "other");
    let file = tempfile::NamedTempFile::new().unwrap();
    let import = |text: &str, flags: &[&str]| {
        fs::write(&file, text).unwrap();
        rules(&to, &[&["import", file.path().to_str().unwrap()], flags].concat())
    };
    let export = rules(&from, &["export"]).1;

    let (is_done, told) = import(&export.replace("off", "never"), &["--yes"]);
    assert!(!is_done && told.contains("rule talk, retention: "), "{told}");
    let (is_done, told) = import(&export, &["--prune"]);
    assert!(!is_done && told.contains("at once, of other\n") && told.contains("add --yes"), "{told}");
    assert_eq!(to.items("rules").len(), 1);
    assert!(import(&export, &["--prune", "--yes"]).0);
    assert_eq!(to.items("rules"), from.items("rules"));
    eventually("the deletion", || recordings(&to, "other").is_empty());
    assert_eq!(recordings(&to, "talk").len(), 1);
}

#[test]
fn recordings_are_paged_newest_first_found_by_a_part_of_their_name_and_downloaded_under_it() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[SHORT_BREAK, ("WEIR_RULES", r#"[{"match": "*", "record": true}]"#)]);
    let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released/fixtures/0.1.0/data/.");
    run(Command::new("cp").arg("-R").arg(released).arg(a.data.path()));
    for (node, stream) in [(&a, "Sport/b"), (&b, "news"), (&a, "sport/a")] {
        record(node, stream);
    }
    let streams = |query: &str| {
        let (mut streams, mut cursor) = (Vec::new(), json!(""));
        while let Some(after) = cursor.as_str() {
            let page = b.api(&format!("recordings?{query}&limit=1&cursor={after}"));
            streams.extend(page["items"].as_array().unwrap().iter().map(|recording| recording["stream"].clone()));
            cursor = page["next"].clone();
        }
        streams
    };
    // The release's recording has the date of the machine that made it.
    let mut newest = streams("newest=true");
    newest.remove(newest.iter().position(|stream| stream == "one").unwrap());
    assert_eq!(newest, ["sport/a", "news", "Sport/b"]);
    assert_eq!(streams("newest=true&search=%20PORT%20"), ["sport/a", "Sport/b"]);
    assert_eq!(streams("search=on"), ["one"]);

    let recording = &recordings(&b, "sport/a")[0];
    let began = recording["started_at"].as_str().unwrap()[..19].replace(':', "-");
    let saved = b.get(&(signed(recording, "mp4_path") + "&from=1.5&download=1"));
    assert_eq!(saved.headers["content-disposition"], format!("attachment; filename=\"sport-a_{began}Z_1.5s-end.mp4\""));
}

#[test]
fn a_backup_that_is_not_there_says_so_before_and_when_it_is_needed() {
    let node = Node::start(&[]);
    node.put_rule("first", json!({"match": "main", "backup": "gone"}));
    node.put_rule("second", json!({"match": "main", "backup": "other"}));
    assert_eq!(node.api("rules/second")["overridden_by"], json!({"backup": "first"}));
    let _publisher = feed(&node, "main", &piece(0, 3));
    let lacks = |job: &Value| job["reason"].as_str().is_some_and(|reason| reason.contains("no such file"));
    await_job(&node, "backup", lacks);
    let needed = await_job(&node, "backup", |job| job["state"] == "unavailable");
    assert!(lacks(&needed) && needed["last_error_at"].is_string(), "{needed}");
}
