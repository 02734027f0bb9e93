//! Viewers that come and go, on every face.

use std::{
    fs,
    thread::sleep,
    time::{Duration, Instant},
};

use fastrand::Rng;
use serde_json::json;
use weir_testkit::*;

use super::{Soak, attempt, cluster::NODES, publishers::Source, reel::video_of_ts};

const PAUSE: Duration = Duration::from_millis(300);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Face {
    Fragments,
    /// With its suffix.
    Transport(&'static str),
    Hls,
    Rtmp,
    Whep,
}

/// Pushed fragments are numbered bytes, and so play only as fragments.
pub fn pairs() -> impl Iterator<Item = (Source, Face)> {
    let faces = [Face::Fragments, Face::Hls, Face::Rtmp, Face::Whep];
    let faces = faces.into_iter().chain([".mp4", ".mkv", ".raw", ".h264"].map(Face::Transport));
    let all = faces.flat_map(|face| Source::ALL.map(|source| (source, face)));
    all.filter(|(source, face)| *source != Source::Fragments || *face == Face::Fragments)
}

pub fn run(soak: &Soak, choices: Vec<(Source, Face)>, mut random: Rng) {
    while soak.is_running() {
        let (source, face) = choices[random.usize(..choices.len())];
        visit(soak, source, face, random.usize(..NODES), Duration::from_millis(random.u64(500..15_000)), &mut random);
    }
}

/// Watches for `length` or until it is cut off, and returns how many items came.
pub fn visit(soak: &Soak, source: Source, face: Face, node: usize, length: Duration, random: &mut Rng) -> usize {
    let since = soak.cluster.clock();
    let losses = soak.cluster.known_losses();
    let mut visit = Visit { soak, stream: source.stream(), node, length, start: Instant::now(), received: Vec::new() };
    attempt(|| match face {
        Face::Fragments => visit.fragments(random),
        Face::Transport(suffix) => visit.transport(suffix),
        Face::Hls => visit.hls(random),
        Face::Rtmp => visit.rtmp(),
        Face::Whep => visit.whep(),
    });
    let numbers = match (source, face) {
        (Source::Fragments, _) => {
            visit.received.iter().map(|data| attempt(|| number_of(data)).ok_or("a fragment changed".into())).collect()
        }
        (_, Face::Fragments | Face::Hls) => soak.reel.numbers_in(&video_of_ts(&visit.received.concat())),
        _ => soak.reel.numbers_in(&visit.received.concat()),
    };
    let count = numbers.as_ref().map_or(0, Vec::len);
    let place = format!("from {since} to {} on node {node}", soak.cluster.clock());
    soak.audit.judge(&soak.cluster, (source, face), &place, numbers, losses);
    sleep(PAUSE);
    count
}

struct Visit<'a> {
    soak: &'a Soak,
    stream: String,
    node: usize,
    length: Duration,
    start: Instant,
    received: Vec<Vec<u8>>,
}

impl Visit<'_> {
    fn goes_on(&self) -> bool {
        self.start.elapsed() < self.length && self.soak.is_running()
    }

    /// Resumes on another node after a close without an error, and now and then for no reason.
    fn fragments(&mut self, random: &mut Rng) {
        let mut after = String::new();
        while self.goes_on() {
            let mut client = self.soak.cluster.node(self.node).connect().begin("PULL", &self.stream, &after);
            while self.goes_on() {
                match client.hear_within(seconds(1)) {
                    Heard::Fragment(data) => {
                        self.received.push(data);
                        after = format!("&after={}", encode(&client.position));
                        if random.u8(..30) == 0 {
                            break;
                        }
                    }
                    Heard::Text(..) => return,
                    Heard::Closed(_) => break,
                    Heard::Nothing => {}
                }
            }
            self.node = random.usize(..NODES);
            sleep(PAUSE);
        }
    }

    fn transport(&mut self, suffix: &str) {
        let mut viewer = self.soak.cluster.node(self.node).watch(&format!("{}{suffix}", self.stream), "");
        viewer.say(json!({"type": "play"}));
        while self.goes_on() && viewer.hear() {
            self.received.append(&mut viewer.binaries);
        }
    }

    /// Each segment comes from any node, as it would behind a load balancer.
    fn hls(&mut self, random: &mut Rng) {
        let mut next = None;
        while self.goes_on() {
            let playlist = self.soak.cluster.node(self.node).playlist(&self.stream);
            let first = playlist.numbers("#EXT-X-MEDIA-SEQUENCE")[0] as u64;
            let next = next.get_or_insert(first);
            // A player that the playlist has left behind starts again.
            let Some(known) = next.checked_sub(first) else { return };
            for path in playlist.paths.iter().skip(known as usize) {
                let response = self.soak.cluster.node(random.usize(..NODES)).get(path);
                if response.status != 200 {
                    return;
                }
                self.received.push(response.bytes);
                *next += 1;
            }
            sleep(seconds(1));
        }
    }

    fn rtmp(&mut self) {
        let file = tempfile::NamedTempFile::new().unwrap();
        let url = self.soak.cluster.node(self.node).rtmp_play_url(&self.stream);
        let mut command = ffmpeg::command();
        command.args(["-analyzeduration", "1", "-i", &url]).args("-an -c copy -flush_packets 1 -f h264".split(' '));
        let mut process = Process::spawn(command.arg(file.path()));
        let has_started = || fs::metadata(&file).unwrap().len() > 0 || self.start.elapsed() > PATIENCE / 2;
        within(2 * PATIENCE, "ffmpeg", || !process.is_running() || !self.goes_on() && has_started());
        drop(process);
        self.received.push(fs::read(file).unwrap());
    }

    fn whep(&mut self) {
        let port = self.soak.cluster.node(self.node).port;
        let (frames, _) = rtc::watch(port, &self.stream, self.length.as_millis() as usize / 40);
        self.received = frames.frames.into_iter().map(|frame| frame.data).collect();
    }
}
