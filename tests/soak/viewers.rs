//! Viewers that come and go, on every face.

use std::{
    fs,
    process::Command,
    thread::sleep,
    time::{Duration, Instant},
};

use fastrand::Rng;
use serde_json::json;
use weir_testkit::{ffmpeg::Decoded, *};

use super::{Soak, attempt, cluster::NODES, history::Route, publishers::Source, reel::Numbers};

const PAUSE: Duration = Duration::from_millis(300);
/// About two seconds of the reel.
const ENOUGH_BYTES: usize = 30_000;
const ENOUGH_MESSAGES: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Face {
    Fragments,
    /// With its suffix, as the next.
    Transport(&'static str),
    Progressive(&'static str),
    HlsIndex,
    ClassicHls,
    LowLatencyHls,
    Rtmp,
    Srt,
    Whep,
    /// On the node that the stream is restreamed to.
    Restream,
}

pub fn faces_of(source: Source) -> Vec<Face> {
    let plain =
        [Face::Fragments, Face::HlsIndex, Face::ClassicHls, Face::LowLatencyHls, Face::Rtmp, Face::Srt, Face::Whep];
    let transports = [".mp4", ".mkv", ".raw", ".h264"].map(Face::Transport);
    let all = [&plain[..], &transports, &[".mp4", ".ts", ".flv"].map(Face::Progressive)].concat();
    match source {
        // They are numbered bytes, and no media.
        Source::Fragments => vec![Face::Fragments],
        Source::Laddered => vec![Face::ClassicHls],
        Source::Rtmp => [&all[..], &[Face::Restream]].concat(),
        _ => all,
    }
}

pub fn run(soak: &Soak, sources: &[Source], mut random: Rng) {
    while soak.is_running() {
        let source = *random.choice(sources).unwrap();
        let face = random.choice(faces_of(source)).unwrap();
        visit(soak, source, face, random.usize(..NODES), Duration::from_millis(random.u64(500..15_000)), &mut random);
    }
}

/// Watches for `length` or until it is cut off, and returns whether media came.
pub fn visit(soak: &Soak, source: Source, face: Face, node: usize, length: Duration, random: &mut Rng) -> bool {
    let stream = source.stream();
    let job = match (source, face) {
        (_, Face::Restream) => Some("restream"),
        (Source::Pulled, _) => Some("pull"),
        (Source::Backed, _) => Some("backup"),
        // A channel's master playlists lead to what its encoder passes on.
        (Source::Rtmp | Source::MediaRecorder, Face::ClassicHls | Face::LowLatencyHls) => Some("channel"),
        _ => None,
    };
    let route =
        Route { nodes: [node].into(), is_lossy: face == Face::Srt, job: job.map(|kind| (kind, stream.clone())) };
    let start = Instant::now();
    let is_tls = random.bool();
    let mut visit = Visit { soak, stream, node, is_tls, route, length, start, random, received: Vec::new() };
    attempt(|| match face {
        Face::Fragments => visit.fragments(),
        Face::Transport(suffix) => visit.transport(suffix),
        Face::Progressive(suffix) => visit.progressive(suffix),
        Face::HlsIndex => visit.segments(&visit.playlist_path("index")),
        Face::ClassicHls => visit.classic(),
        Face::LowLatencyHls => visit.low_latency(),
        Face::Rtmp => visit.rtmp(),
        Face::Srt => visit.srt(),
        Face::Whep => visit.whep(),
        Face::Restream => visit.listen(soak.cluster.outside.watch(&format!("{}.raw", visit.stream), "")),
    });
    let mut numbers = Numbers::default();
    let mut has_tone = false;
    match source {
        Source::Fragments => visit.received.iter().for_each(|data| match attempt(|| number_of(data)) {
            Some(number) => numbers.pictures.push(number),
            None => numbers.damaged.push("a fragment".into()),
        }),
        // Encoding loses the numbers.
        Source::Laddered => {
            match visit.received.iter().max_by_key(|data| data.len()).map(|data| attempt(|| Decoded::of(data))) {
                Some(Some(decoded)) => {
                    has_tone = !decoded.pictures.is_empty() && attempt(|| decoded.expect_tone(0.5)).is_some()
                }
                Some(None) => numbers.damaged.push("a rendition's segment".into()),
                None => {}
            }
        }
        _ => numbers = soak.reel.numbers_in(&visit.received.concat()),
    }
    soak.audit.judge(&soak.cluster, (source, face), &visit.route, start, &numbers);
    sleep(PAUSE);
    has_tone || !numbers.pictures.is_empty() && (!numbers.sounds.is_empty() || !keeps_sound(source, face))
}

/// Whether the face carries the source's sound as it is.
fn keeps_sound(source: Source, face: Face) -> bool {
    match (source, face) {
        (Source::Fragments, _) | (_, Face::Transport(".h264")) => false,
        (Source::Webrtc, _) => matches!(face, Face::Whep | Face::Transport(_)),
        _ => face != Face::Whep,
    }
}

pub struct Visit<'a> {
    pub soak: &'a Soak,
    pub stream: String,
    pub node: usize,
    pub is_tls: bool,
    pub random: &'a mut Rng,
    pub received: Vec<Vec<u8>>,
    route: Route,
    length: Duration,
    start: Instant,
}

impl Visit<'_> {
    /// A short visit lasts until something has come.
    pub fn goes_on(&self) -> bool {
        self.goes_on_with(self.received.iter().take(ENOUGH_MESSAGES).map(Vec::len).sum())
    }

    fn goes_on_with(&self, bytes: usize) -> bool {
        let length = if bytes < ENOUGH_BYTES { self.length.max(PATIENCE / 2) } else { self.length };
        self.start.elapsed() < length && self.soak.is_running()
    }

    pub fn token(&self) -> String {
        token(SECRET, "PULL", &self.stream)
    }

    pub fn pick_node(&mut self) -> usize {
        let node = self.random.usize(..NODES);
        self.route.nodes.insert(node);
        node
    }

    pub fn port(&self, node: usize) -> u16 {
        if self.is_tls { self.soak.cluster.tls_ports[node] } else { self.soak.cluster.node(node).port }
    }

    fn connect(&self, path: &str) -> Client {
        let tls = self.is_tls.then_some(&self.soak.cluster.certificate);
        Client::connect_with(self.port(self.node), path, b"", &[], tls).unwrap()
    }

    /// Resumes on another node after a close without an error, and now and then for no reason.
    fn fragments(&mut self) {
        let mut after = String::new();
        loop {
            let mut client = self.connect("/").begin("PULL", &self.stream, &after);
            while self.goes_on() {
                match client.hear_within(seconds(1)) {
                    Heard::Fragment(data) => {
                        self.received.push(data);
                        after = format!("&after={}", encode(&client.position));
                        if self.random.u8(..30) == 0 {
                            break;
                        }
                    }
                    Heard::Text(..) => return,
                    Heard::Closed(_) => break,
                    Heard::Nothing => {}
                }
            }
            if !self.goes_on() {
                return;
            }
            self.node = self.pick_node();
            sleep(PAUSE);
        }
    }

    fn transport(&mut self, suffix: &str) {
        let client = self.connect(&format!("/{}{suffix}?tkn={}", self.stream, self.token()));
        self.listen(Transport { client, texts: Vec::new(), binaries: Vec::new(), closed: None });
    }

    fn listen(&mut self, mut viewer: Transport) {
        viewer.say(json!({"type": "play"}));
        while self.goes_on() && viewer.hear() {
            self.received.append(&mut viewer.binaries);
        }
    }

    /// Over TLS, curl speaks HTTP/2.
    fn progressive(&mut self, suffix: &str) {
        let scheme = if self.is_tls { "https" } else { "http" };
        let url = format!("{scheme}://127.0.0.1:{}/{}{suffix}?tkn={}", self.port(self.node), self.stream, self.token());
        let authority = &self.soak.cluster.certificate.authority_file;
        self.save(Command::new("curl").args(["-sfN", "--noproxy", "*", "--cacert", authority, &url, "-o"]));
    }

    fn rtmp(&mut self) {
        let url = self.soak.cluster.node(self.node).rtmp_play_url(&self.stream);
        self.dump(&url);
    }

    fn srt(&mut self) {
        let url = self.soak.cluster.node(self.node).srt_url("read", &self.stream);
        self.dump(&format!("{url}&latency=2000000"));
    }

    /// ffmpeg speaks the protocol, and leaves the container as it is.
    fn dump(&mut self, url: &str) {
        let copy = "-map 0 -c copy -flush_packets 1 -f data".split(' ');
        self.save(
            ffmpeg::command()
                .args(["-f", "data", "-raw_packet_size", "1316", "-probesize", "32", "-i", url])
                .args(copy),
        );
    }

    /// The command takes a file's name last.
    fn save(&mut self, command: &mut Command) {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut process = Process::spawn(command.arg(file.path()));
        let is_over = || !self.goes_on_with(fs::metadata(&file).unwrap().len() as usize);
        within(2 * PATIENCE, "the viewer", || !process.is_running() || is_over());
        drop(process);
        self.received.push(fs::read(file).unwrap());
    }

    fn whep(&mut self) {
        let port = self.soak.cluster.node(self.node).port;
        let (frames, _) = rtc::watch(port, &self.stream, self.length.as_millis() as usize / 40);
        self.received = frames.frames.into_iter().map(|frame| frame.data).collect();
    }
}
