//! Compares each stream's recordings with what was published and with what its viewers got.

use std::{collections::BTreeSet, fs, process::Command};

use weir_testkit::*;

use super::{
    Soak,
    audit::breaks_in,
    history::Route,
    publishers::Source,
    reel::{PICTURES_PER_SECOND, SOUNDS_PER_SECOND},
};

/// A node that dies takes along its unfinished segment, and what waited for the bucket.
const UNSTORED_SECONDS: u64 = 20;

pub fn list(soak: &Soak, stream: &str) -> Vec<serde_json::Value> {
    soak.cluster.node(0).items(&format!("recordings?stream={stream}"))
}

fn download(soak: &Soak, stream: &str) -> Vec<u8> {
    let node = soak.cluster.node(0);
    let list = || list(soak, stream);
    within(6 * PATIENCE, "the recordings' ends", || list().iter().all(|recording| recording["finished"] == true));
    let fetch = |recording: &serde_json::Value| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let path = recording["mp4_path"].as_str().unwrap();
        let url = format!("http://127.0.0.1:{}{path}?tkn={}", node.port, token(SECRET, "PULL", stream));
        run(Command::new("curl").args(["-sSf", "--noproxy", "*", &url, "-o"]).arg(file.path()));
        fs::read(file).unwrap()
    };
    list().iter().flat_map(fetch).collect()
}

/// `shown` are the pictures that viewers got while the rule held.
pub fn judge(soak: &Soak, source: Source, shown: &BTreeSet<u64>) {
    let Soak { cluster, audit, reel, .. } = soak;
    let stream = source.stream();
    let numbers = reel.numbers_in(&download(soak, &stream));
    let route = Route { job: Some(("record", stream)), ..Route::default() };
    let fault = |what: String| audit.fail(format!("the recording of {source:?}: {what}"));
    numbers.damaged.iter().for_each(|what| fault(format!("{what} changed")));
    if numbers.pictures.is_empty() || numbers.sounds.is_empty() {
        fault("it lacks a track".into());
    }
    let recorded: BTreeSet<_> = numbers.pictures.iter().collect();
    let missing: Vec<u64> = shown.iter().copied().filter(|number| !recorded.contains(number)).collect();
    let missing_runs = missing.chunk_by(|a, b| a + 1 == *b).map(|run| [run[0], run[run.len() - 1] + 1]).collect();
    let losses = [
        ("pictures", breaks_in(&numbers.pictures), PICTURES_PER_SECOND),
        ("sounds", breaks_in(&numbers.sounds), SOUNDS_PER_SECOND),
        ("shown pictures", missing_runs, PICTURES_PER_SECOND),
    ];
    for (name, breaks, rate) in losses {
        for [before, after] in breaks {
            let [from, to] = [before, after].map(|number| cluster.history.time_of(number, rate));
            let turn = cluster.history.turn_of(before);
            if after <= before || !cluster.history.explains(turn, &route, from..to + seconds(UNSTORED_SECONDS)) {
                fault(format!(
                    "its {name} break from {before} to {after}, of {} on {:?}",
                    cluster.clock_at(from),
                    turn.node
                ));
            }
        }
    }
    let [pictures, sounds] = [&numbers.pictures, &numbers.sounds].map(Vec::len);
    println!("Recorded of {source:?}: {pictures} pictures and {sounds} sounds; {} shown pictures lack", missing.len());
}
