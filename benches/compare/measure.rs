//! One turn of one server at one load.

use std::{fs, os::unix::fs::MetadataExt, path::PathBuf, thread, time::Duration};

use serde_json::Value;
use weir_testkit::{Certificate, run, weir};

use crate::{
    guards,
    servers::Server,
    veth::Veth,
    works::{Face, Work},
};

const JOINERS: &str = "9";
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
pub struct Figures {
    pub cpu_per_gb: f64,
    pub cores: f64,
    pub peak_bytes: f64,
    pub bytes_per_viewer: f64,
    pub first_picture_ms: f64,
    pub delay_p50_ms: f64,
    pub delay_p99_ms: f64,
    pub missed: f64,
}

pub struct Row {
    pub work: &'static Work,
    pub server: Server,
    pub figures: Figures,
    pub turns: Vec<Figures>,
}

impl Figures {
    /// The median of each, but all that were missed.
    pub fn of(turns: &[Self]) -> Self {
        let median = |field: fn(&Self) -> f64| spread(turns.iter().map(field))[1];
        Self {
            cpu_per_gb: median(|turn| turn.cpu_per_gb),
            cores: median(|turn| turn.cores),
            peak_bytes: median(|turn| turn.peak_bytes),
            bytes_per_viewer: median(|turn| turn.bytes_per_viewer),
            first_picture_ms: median(|turn| turn.first_picture_ms),
            delay_p50_ms: median(|turn| turn.delay_p50_ms),
            delay_p99_ms: median(|turn| turn.delay_p99_ms),
            missed: turns.iter().map(|turn| turn.missed).sum(),
        }
    }
}

impl Row {
    /// weir's bytes per CPU-second as a multiple of this peer's: the least, the median and the most of the turns.
    pub fn lead(&self, rows: &[Self]) -> Option<[f64; 3]> {
        let own = rows.iter().find(|row| row.work.name == self.work.name)?;
        let leads = self.turns.iter().zip(&own.turns).map(|(peer, own)| peer.cpu_per_gb / own.cpu_per_gb);
        matches!(self.server, Server::Peer(..)).then(|| spread(leads))
    }
}

/// The least, the median and the most.
pub fn spread(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|at| values[at])
}

pub fn leads([least, median, most]: [f64; 3]) -> String {
    format!("{median:.2}× ({least:.1}–{most:.1})")
}

/// The resident set, and the memory files that it leaves out.
pub struct Memory {
    pid: u32,
    files: Vec<PathBuf>,
}

impl Memory {
    pub fn of(pid: u32) -> Self {
        let is_in_memory =
            |path: &PathBuf| fs::read_link(path).is_ok_and(|to| to.to_string_lossy().starts_with("/memfd:"));
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().map(|entry| entry.unwrap().path());
        Self { pid, files: descriptors.filter(is_in_memory).collect() }
    }

    pub fn bytes(&self) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap();
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
        let blocks: u64 = self.files.iter().map(|file| fs::metadata(file).unwrap().blocks()).sum();
        (resident.expect("the server died").parse::<u64>().unwrap() * 1024 + blocks * 512) as f64
    }
}

pub fn turn(work: &Work, server: &Server) -> Figures {
    let certificate = Certificate::issue();
    let folder = tempfile::tempdir().unwrap();
    let running = server.start(work, &certificate, folder.path());
    let face = match work.face {
        Face::Ws | Face::Wss => "fragments".into(),
        Face::Https => "hls".into(),
        other => format!("{other:?}").to_lowercase(),
    };
    let mut load = weir();
    load.envs([
        ("WEIR_PUBLIC_PLAY", if server.checks_tokens() { "false" } else { "true" }),
        ("SSL_CERT_FILE", &certificate.authority_file),
    ]);
    load.args(["bench", "--json", "--face", &face, "--joiners", JOINERS]).args(work.flags.split(' '));
    load.args(["--url", &running.play_url, "--publish-url", &running.publish_url, "--pid", &running.pid.to_string()]);
    load.args(["--streams", &work.streams.to_string(), "--viewers", &work.viewers.to_string()]);

    if let Server::Guarded = server {
        load.arg("--tokens").arg(folder.path().join(guards::TOKENS_FILE));
    }

    let veth = work.is_over_veth.then(Veth::new);
    if let Some(veth) = &veth {
        load = veth.enter(&load);
    }

    let memory = Memory::of(running.pid);
    let at_rest = memory.bytes();
    let load = thread::spawn(move || run(&mut load));
    let mut peak_bytes = at_rest;
    while !load.is_finished() {
        peak_bytes = peak_bytes.max(memory.bytes());
        thread::sleep(SAMPLE_INTERVAL);
    }
    let report: Value = serde_json::from_str(&load.join().unwrap()).unwrap();
    let field = |name: &str| report[name].as_f64().unwrap();
    Figures {
        cpu_per_gb: field("server_cpu_seconds_per_gb"),
        cores: field("server_cpu_cores"),
        peak_bytes,
        bytes_per_viewer: (peak_bytes - at_rest) / (work.streams * work.viewers) as f64,
        first_picture_ms: field("first_picture_p50_ms"),
        delay_p50_ms: field("delay_p50_ms"),
        delay_p99_ms: field("delay_p99_ms"),
        missed: field("missed"),
    }
}
