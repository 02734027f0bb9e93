//! Pulled sources, restreaming and backups, with MediaMTX and nginx as the other servers.

mod backup;
mod batches;
mod datagrams;
mod origin;
mod playlists;
mod pull;
mod restream;
mod rtmp;
mod schedule;
mod servers;

use std::path::{Path, PathBuf};

use serde_json::Value;
use weir_testkit::{ffmpeg::*, *};

/// As x264 makes it, with B-frames.
fn source() -> PathBuf {
    clip("mp4", &format!("{SOURCES} -t 60 {USUAL}"))
}

/// `output` is ffmpeg's format and URL.
fn publish(file: &Path, output: &str) -> Process {
    let mut command = command();
    Process::spawn(
        command.args("-re -stream_loop -1 -i".split(' ')).arg(file).args(["-c", "copy"]).args(output.split(' ')),
    )
}

fn http_url(node: &Node, path: &str, stream: &str) -> String {
    format!("http://127.0.0.1:{}/{}?tkn={}", node.port, path.replace("{}", stream), token(SECRET, "PULL", stream))
}

/// ffmpeg, as a viewer that notes the hash of each picture as it decodes it.
struct Viewer {
    url: String,
    process: Process,
    hashes: tempfile::NamedTempFile,
}

impl Viewer {
    fn start(url: &str) -> Self {
        Self::start_after(url, 500_000)
    }

    /// It looks at this much of the stream before it begins.
    fn start_after(url: &str, micros: u32) -> Self {
        let hashes = tempfile::NamedTempFile::new().unwrap();
        let mut command = command();
        command.args(format!("-threads 1 -analyzeduration {micros} -i").split(' ')).arg(url);
        command.args("-map 0:v:0 -fps_mode passthrough -enc_time_base 1:90000 -flush_packets 1 -f framemd5".split(' '));
        // It fails if there is no sound.
        command.arg(hashes.path()).args("-map 0:a:0 -f null -".split(' '));
        Self { url: url.into(), process: Process::spawn(&mut command), hashes }
    }

    fn pictures(&self) -> Vec<String> {
        let listing = std::fs::read_to_string(&self.hashes).unwrap();
        let lines = listing.split_inclusive('\n').filter(|line| !line.starts_with('#') && line.ends_with('\n'));
        lines.map(|line| line.trim().rsplit(' ').next().unwrap().into()).collect()
    }

    /// Waits for more pictures than it has now, of which the last 30 are the source's, in order and with none missing.
    #[track_caller]
    fn expect_more_of(&mut self, source: &[String]) {
        let before = self.pictures().len();
        within(3 * PATIENCE, &format!("the source's pictures at {}", self.url), || {
            assert!(self.process.is_running(), "{} ended", self.url);
            self.pictures()[before..].last_chunk::<30>().is_some_and(|last| source.windows(30).any(|run| run == last))
        });
    }
}

#[track_caller]
fn expect_at(urls: impl IntoIterator<Item = String>, source: &[String]) {
    let viewers: Vec<_> = urls.into_iter().map(|url| Viewer::start(&url)).collect();
    viewers.into_iter().for_each(|mut viewer| viewer.expect_more_of(source));
}

fn jobs(node: &Node, kind: &str) -> Vec<Value> {
    node.items("jobs").into_iter().filter(|job| job["kind"] == kind).collect()
}

/// Waits until exactly this many jobs of the kind are in this state on this node.
#[track_caller]
fn await_jobs(node: &Node, kind: &str, state: &str, count: usize) {
    let started = std::time::Instant::now();
    within(5 * PATIENCE, "jobs", || {
        let jobs = jobs(node, kind);
        assert!(started.elapsed() < 4 * PATIENCE, "not {count} that are {state}: {jobs:#?}");
        jobs.iter().filter(|job| job["state"] == state && job["node"] == node.id).count() == count
    });
}

#[track_caller]
fn await_error(node: &Node, stream: &str, reason: &str) {
    let started = std::time::Instant::now();
    eventually(reason, || {
        let jobs = node.items("jobs");
        assert!(started.elapsed() < 2 * PATIENCE, "{stream} has not failed with {reason:?}: {jobs:#?}");
        jobs.iter().any(|job| job["stream"] == stream && job["last_error"].to_string().contains(reason))
    });
}

fn has_media(node: &Node, stream: &str) -> bool {
    node.items("streams")
        .iter()
        .any(|item| item["id"] == stream && item["state"] == "live" && item["shape"].is_string())
}

/// Passwords and keys in the tests' URLs all have this in them.
const HIDDEN: &str = "h1dden";

#[track_caller]
fn expect_no_secrets(node: &Node) {
    let lists = ["jobs", "streams", "sessions"].map(|list| node.api(list).to_string());
    for text in lists.into_iter().chain([node.process.output(), node.admin("GET", "/metrics").body]) {
        assert!(!text.contains(HIDDEN), "{text}");
    }
}
