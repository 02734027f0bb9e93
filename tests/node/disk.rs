//! A data folder that takes nothing.

use std::{fs, process::Command};

use serde_json::json;
use weir_testkit::*;

#[test]
fn rules_bans_and_usage_that_a_full_disk_refused_are_written_when_it_has_room() {
    let mut shell = Command::new("/bin/sh");
    shell.env_clear().args(["-c", "trap '' XFSZ; exec \"$0\" \"$@\""]).arg(weir().get_program());
    let mut node = Node::start_command(shell, free_port(), &[]);
    node.process.set_disk_full(true);
    node.put_rule("all", json!({"match": "x", "record": true}));
    assert_eq!(node.post("bans", &json!({"sub": "thief", "duration": "1h"})).status, 201);
    let mut publisher = node.push("a");
    publisher.put(1);
    publisher.say("CLOSE");
    eventually("the usage, from memory", || !node.items("usage").is_empty());

    node.process.set_disk_full(false);
    let has_file = |folder: &str, suffix: &str| {
        let mut files = fs::read_dir(node.data.path().join(folder)).unwrap().flatten();
        files.any(|file| file.path().to_str().unwrap().ends_with(suffix) && file.metadata().unwrap().len() > 0)
    };
    within(PATIENCE, "the files", || {
        has_file(".tables", "rules.jsonl") && has_file(".tables", "bans.jsonl") && has_file(".usage", ".jsonl")
    });
    node.restart();
    assert_eq!(["rules", "bans", "usage"].map(|list| node.items(list).len()), [1; 3]);
}

#[test]
fn config_refuses_a_data_folder_that_cannot_be_written() {
    let check = |folder: &str| weir().arg("config").env("WEIR_DATA_DIR", folder).output().unwrap();
    let refused = check("/proc/sys");
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("cannot write in data_dir"));
    let parent = tempfile::tempdir().unwrap();
    assert!(check(parent.path().join("not/yet").to_str().unwrap()).status.success());
    assert_eq!(fs::read_dir(parent).unwrap().count(), 0);
}
