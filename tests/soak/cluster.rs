//! The nodes, the services that they need, and what they say of their losses and their jobs.

use std::{
    array,
    path::Path,
    sync::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard},
    time::Instant,
};

use serde_json::json;
use weir_testkit::*;

use super::{
    attempt,
    history::{Cause, History},
    publishers::Source,
};

pub const NODES: usize = 3;
/// A subject that no client has.
pub const BANNED: &str = "thief";
const COUNTERS: [(&str, Cause); 4] = [
    ("skipped_items_total", Cause::MissedItems),
    ("relay_missed_items_total", Cause::MissedItems),
    ("rtc_lost_packets_total", Cause::LostPackets),
    ("storage_gaps_total", Cause::StorageGap),
];

pub struct Cluster {
    nodes: [RwLock<Node>; NODES],
    pub ids: [String; NODES],
    pub tls_ports: [u16; NODES],
    pub certificate: Certificate,
    /// A node of its own, which is pulled from and restreamed to. Nothing is done to it.
    pub outside: Node,
    pub redis: Mutex<Redis>,
    pub redis_links: [Proxy; NODES],
    pub bucket: S3,
    pub bucket_link: Proxy,
    pub wall_clocks: [Clock; NODES],
    pub history: History,
    /// When each node's counters were last read, and their values.
    counted: [Mutex<(Instant, [u64; COUNTERS.len()])>; NODES],
    start: Instant,
}

impl Cluster {
    pub fn start() -> Self {
        let redis = Redis::start();
        let bucket = S3::start();
        let certificate = Certificate::issue();
        let redis_links = array::from_fn(|_| Proxy::start(&[redis.port]));
        let bucket_link = Proxy::start(&[bucket.port]);
        let tls_ports = array::from_fn(|_| free_port());
        let wall_clocks = array::from_fn(|_| Clock::off_by("+0"));
        let nodes: [Node; NODES] = array::from_fn(|index| {
            let own = [
                ("WEIR_REDIS_URL", &*format!("redis://127.0.0.1:{}", redis_links[index].port)),
                ("WEIR_S3_ENDPOINT", &format!("http://127.0.0.1:{}", bucket_link.port)),
                // A window that a long freeze outlasts.
                ("WEIR_LIVE_WINDOW", "12s"),
                ("WEIR_HLS_TARGET_DURATION", "2s"),
                ("WEIR_RELAY_IDLE", "2s"),
                ("WEIR_DRAIN_PERIOD", "2s"),
            ];
            Node::start_tls(
                &certificate,
                tls_ports[index],
                &[&bucket.variables()[..], &wall_clocks[index].variables(), &own].concat(),
            )
        });
        Self {
            ids: nodes.each_ref().map(|node| node.id.clone()),
            nodes: nodes.map(RwLock::new),
            tls_ports,
            certificate,
            outside: Node::start(&[]),
            redis: redis.into(),
            redis_links,
            bucket,
            bucket_link,
            wall_clocks,
            history: History::default(),
            counted: array::from_fn(|_| Mutex::new((Instant::now(), Default::default()))),
            start: Instant::now(),
        }
    }

    pub fn node(&self, index: usize) -> RwLockReadGuard<'_, Node> {
        self.nodes[index].read().unwrap()
    }

    pub fn node_mut(&self, index: usize) -> RwLockWriteGuard<'_, Node> {
        self.nodes[index].write().unwrap()
    }

    pub fn clock(&self) -> String {
        self.clock_at(Instant::now())
    }

    pub fn clock_at(&self, time: Instant) -> String {
        format!("{:6.1} s", (time - self.start).as_secs_f64())
    }

    /// With `is_on` false the rules stay, so that Redis holds as many, but they ask for nothing.
    pub fn set_rules(&self, is_on: bool) {
        for source in Source::ALL {
            let stream = source.stream();
            let mut rule = match source {
                _ if !is_on => json!({}),
                Source::Rtmp => json!({"restream": [self.outside.rtmp_url(&stream)]}),
                Source::Pulled => {
                    let lasting = sign(SECRET, &json!({"sub": format!("PULL:{stream}"), "exp": u32::MAX}));
                    json!({"source": format!("rtmp://127.0.0.1:{}/{stream}/{lasting}", self.outside.rtmp_port)})
                }
                Source::Backed => json!({"backup": [Source::Frames.stream()]}),
                Source::Laddered => json!({"renditions": "128x72-25"}),
                _ => json!({}),
            };
            rule["record"] = (is_on && Source::RECORDED.contains(&source)).into();
            rule["match"] = stream.as_str().into();
            self.node(0).put_rule(&stream, rule);
        }
    }

    pub fn run_as_older(&self, program: &Path) {
        (0..NODES).for_each(|index| self.node_mut(index).process.kill());
        self.redis.lock().unwrap().restart();
        (0..NODES).for_each(|index| self.node_mut(index).restart_as(program));
    }

    pub fn note_losses(&self, index: usize) {
        let asked = Instant::now();
        let Some(metrics) = attempt(|| self.node(index).admin("GET", "/metrics")) else { return };
        let (since, known) = &mut *self.counted[index].lock().unwrap();
        for ((name, cause), known) in COUNTERS.into_iter().zip(known) {
            // An older release lacks some.
            let count = metrics.metric(name).unwrap_or(0);
            // A lower one is a new process's.
            if std::mem::replace(known, count) != count && count > 0 {
                self.history.note(index, cause, *since..Instant::now());
            }
        }
        *since = asked;
    }

    pub fn note_jobs(&self, asked: usize) {
        for job in attempt(|| self.node(asked).items("jobs")).into_iter().flatten() {
            if let Some(node) = self
                .ids
                .iter()
                .position(|id| job["node"] == *id && job["state"] != "watching" && job["state"] != "unavailable")
            {
                let kind = job["kind"].as_str().unwrap_or("channel");
                self.history.note_job(kind, job["channel"].as_str().unwrap(), node);
            }
        }
    }
}
