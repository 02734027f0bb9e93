//! Every answer of the admin API is whole, or says that it is not.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Mutex,
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::Value;
use weir_testkit::*;

use super::{Soak, attempt, cluster::NODES, publishers::Source};

const LISTS: [&str; 11] =
    ["nodes", "streams", "sessions", "rules", "bans", "recordings", "usage", "jobs", "channels", "servers", "encoders"];
/// For a recording to pass its node's spool, and for usage to be copied.
const TIME_TO_SPREAD: Duration = Duration::from_secs(45);

/// What the cluster is known to have.
#[derive(Default)]
pub struct Known {
    /// Since when each node has had its witness, which is a publisher that does nothing but be there.
    witnessed: [Mutex<Option<Instant>>; NODES],
    /// When each was first listed.
    recordings: Mutex<BTreeMap<String, Instant>>,
    /// The bytes received in all, by when that was answered.
    usage: Mutex<BTreeMap<Instant, u64>>,
    /// How many answers were whole, and how many said that they were not.
    counts: Mutex<[usize; 2]>,
}

fn witness_of(node: usize) -> String {
    format!("witness{node}")
}

pub fn witness(soak: &Soak, node: usize) {
    while soak.is_running() {
        attempt(|| {
            let mut publisher = soak.cluster.node(node).push(&witness_of(node));
            // Media takes the stream from the record of a node that has just died.
            publisher.put(0);
            let own = format!("streams?id={}&source_node={}", witness_of(node), soak.cluster.ids[node]);
            within(PATIENCE, "its stream", || !soak.cluster.node(node).items(&own).is_empty());
            *soak.known.witnessed[node].lock().unwrap() = Some(Instant::now());
            while soak.is_running() && matches!(publisher.hear_within(seconds(1)), Heard::Nothing) {
                publisher.say("H");
            }
        });
        *soak.known.witnessed[node].lock().unwrap() = None;
        sleep(Duration::from_millis(200));
    }
}

pub fn keep_asking(soak: &Soak, node: usize) {
    for list in LISTS.iter().cycle().take_while(|_| soak.is_running()) {
        sleep(Duration::from_millis(200));
        let asked = Instant::now();
        let Some(response) = attempt(|| soak.cluster.node(node).admin("GET", &format!("/api/v1/{list}?limit=1000")))
        else {
            continue;
        };
        // A node that thaws finds that the request has waited too long.
        if response.status == 408 {
            continue;
        }
        assert!(!response.body.is_empty(), "{list}: status {} without a body", response.status);
        let page = response.json();
        let is_partial = response.status == 503 || page["partial"] == true;
        soak.known.counts.lock().unwrap()[usize::from(is_partial)] += 1;
        let lacking = match &page["items"] {
            _ if is_partial || !soak.is_running() => None,
            Value::Array(items) if page["unreachable"] == serde_json::json!([]) => lacking(soak, list, items, asked),
            _ => Some(format!("an answer: {page}")),
        };
        if let Some(what) = lacking {
            soak.audit.fail(format!("at {}, node {node}'s list of {list} lacks {what}", soak.cluster.clock_at(asked)));
        }
    }
}

fn lacking(soak: &Soak, list: &str, items: &[Value], asked: Instant) -> Option<String> {
    let Soak { cluster, known, .. } = soak;
    let texts =
        |field: &str| BTreeSet::from_iter(items.iter().filter_map(|item| item[field].as_str()).map(String::from));
    let present = (0..NODES).filter(|node| !cluster.history.was_absent(*node, asked..Instant::now()));
    let is_witnessed = |node: &usize| known.witnessed[*node].lock().unwrap().is_some_and(|since| since < asked);
    let (expected, listed): (Vec<_>, _) = match list {
        "nodes" => (present.map(|node| cluster.ids[node].clone()).collect(), texts("id")),
        "servers" | "encoders" => (present.map(|node| cluster.ids[node].clone()).collect(), texts("node")),
        "streams" => (present.filter(is_witnessed).map(witness_of).collect(), texts("id")),
        "sessions" => (present.filter(is_witnessed).map(witness_of).collect(), texts("stream")),
        "rules" => (Source::ALL.map(Source::stream).into(), texts("match")),
        "bans" => (vec![super::cluster::BANNED.into()], texts("sub")),
        "recordings" => {
            let mut seen = known.recordings.lock().unwrap();
            texts("id").into_iter().for_each(|id| _ = seen.entry(id).or_insert_with(Instant::now));
            let spread = seen.iter().filter(|(_, first)| **first + TIME_TO_SPREAD < asked);
            (spread.map(|(id, _)| id.clone()).collect(), texts("id"))
        }
        "usage" => {
            let total = items.iter().map(|line| line["received_bytes"].as_u64().unwrap()).sum();
            let mut totals = known.usage.lock().unwrap();
            totals.insert(Instant::now(), total);
            let earlier = totals.iter().filter(|(at, _)| **at + TIME_TO_SPREAD < asked).map(|(_, total)| *total).max();
            return earlier.filter(|earlier| *earlier > total).map(|earlier| format!("{} bytes", earlier - total));
        }
        // These come and go with the publishers.
        _ => return None,
    };
    expected.into_iter().find(|item| !listed.contains(item))
}

impl Known {
    pub fn conclude(&self) {
        let [whole, partial] = *self.counts.lock().unwrap();
        println!("Of the admin API's answers, {whole} were whole and {partial} said that they were not");
        assert!(whole > 0 && partial > 0 && self.usage.lock().unwrap().values().any(|total| *total > 0));
    }
}
