//! What it costs to take in streams that nobody watches, from real senders.

use std::{
    fs,
    net::TcpStream,
    path::{Path, PathBuf},
    process::Command,
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::json;
use weir::cpu_seconds;
use weir_testkit::{ffmpeg::*, *};

use crate::measure::{Memory, leads, spread};

const HEAD: &str =
    "| Load | Server | CPU s/GB | weir's lead | Cores | MiB | Child processes |\n|---|---|--:|--:|--:|--:|--:|\n";
const CLIP_SECONDS: u32 = 10;
const SETTLING_TIME: Duration = Duration::from_secs(5);
const MEASURED_TIME: Duration = Duration::from_secs(10);

pub struct Intake {
    pub name: &'static str,
    /// If not, each stream is published by an ffmpeg of its own, over SRT.
    is_pulled: bool,
    streams: usize,
    kbps: u32,
}

pub const INTAKES: [Intake; 2] = [
    Intake { name: "SRT in", is_pulled: false, streams: 30, kbps: 2500 },
    Intake { name: "RTSP cameras", is_pulled: true, streams: 200, kbps: 1000 },
];

struct MediaMtx {
    process: Process,
    api: u16,
    /// Of RTSP and SRT.
    port: u16,
    _folder: tempfile::TempDir,
}

impl MediaMtx {
    fn start(program: &Path, paths: &str) -> Self {
        let [api, port] = [(); 2].map(|()| free_port());
        let folder = tempfile::tempdir().unwrap();
        let config = format!(
            "logLevel: error\nrtmp: no\nhls: no\nwebrtc: no\napi: yes\napiAddress: 127.0.0.1:{api}\nrtspTransports: [tcp]\n\
             rtspAddress: 127.0.0.1:{port}\nsrtAddress: 127.0.0.1:{port}\npaths:\n{paths}  all_others:\n"
        );
        fs::write(folder.path().join("mediamtx.yml"), config).unwrap();
        let process = Process::spawn(Command::new(program).arg(folder.path().join("mediamtx.yml")));
        eventually("MediaMTX to listen", || TcpStream::connect(("127.0.0.1", api)).is_ok());
        Self { process, api, port, _folder: folder }
    }

    fn received(&self) -> Vec<u64> {
        let paths = request("GET", self.api, "/v3/paths/list?itemsPerPage=1000", &[]).json();
        paths["items"].as_array().unwrap().iter().map(|path| path["bytesReceived"].as_u64().unwrap()).collect()
    }
}

impl Intake {
    pub fn title(&self) -> String {
        format!("{}, {} × {} kbit/s", self.name, self.streams, self.kbps)
    }

    fn clip(&self) -> PathBuf {
        let rate = format!("-b:v {0}k -maxrate {0}k -bufsize {0}k", self.kbps);
        let sources = "-f lavfi -i testsrc2=size=1280x720:rate=30 -f lavfi -i sine=sample_rate=48000";
        clip("mp4", &format!("{sources} -t {CLIP_SECONDS} -c:v libx264 -preset ultrafast -g 60 {rate} -c:a aac"))
    }

    fn send(&self, format: &str, url: &str) -> Process {
        let mut command = command();
        command.args("-re -stream_loop -1 -i".split(' ')).arg(self.clip()).args(["-c", "copy", "-f", format, url]);
        Process::spawn(&mut command)
    }

    /// CPU seconds per gigabyte, cores, bytes of memory, and child processes.
    fn turn(&self, mediamtx: &Path, is_weir: bool) -> [f64; 4] {
        let names: Vec<_> = (0..self.streams).map(|number| format!("in-{number}")).collect();
        let camera = self.is_pulled.then(|| {
            let server = MediaMtx::start(mediamtx, "");
            let url = format!("rtsp://127.0.0.1:{}/camera", server.port);
            let sender = self.send("rtsp", &url);
            eventually("the camera", || server.received().iter().any(|bytes| *bytes > 0));
            (url, server, sender)
        });
        let source = camera.as_ref().map(|(url, ..)| url);
        if is_weir {
            let rule = |name| Some(json!({"match": name, "source": source?}));
            let rules = json!(names.iter().filter_map(rule).collect::<Vec<_>>()).to_string();
            let node = Node::start(&[("WEIR_RULES", &rules), ("WEIR_WORKERS", "")]);
            let published = names.iter().filter(|_| !self.is_pulled);
            let _senders: Vec<_> = published.map(|name| self.send("mpegts", &node.srt_url("publish", name))).collect();
            within(3 * PATIENCE, "every stream", || node.items("streams?limit=1000").len() == self.streams);
            self.measure(&node.process, || node.metric("received_bytes_total{from=\"publisher\"}"))
        } else {
            let path = |name| Some(format!("  {name}:\n    source: {}\n    rtspTransport: tcp\n", source?));
            let server = MediaMtx::start(mediamtx, &names.iter().filter_map(path).collect::<String>());
            let url = |name| format!("srt://127.0.0.1:{}?streamid=publish:{name}", server.port);
            let published = names.iter().filter(|_| !self.is_pulled);
            let _senders: Vec<_> = published.map(|name| self.send("mpegts", &url(name))).collect();
            within(3 * PATIENCE, "every stream", || {
                server.received().iter().filter(|bytes| **bytes > 0).count() == self.streams
            });
            self.measure(&server.process, || server.received().iter().sum())
        }
    }

    fn measure(&self, server: &Process, received: impl Fn() -> u64) -> [f64; 4] {
        sleep(SETTLING_TIME);
        let received_before = received();
        let cpu_before = cpu_seconds(server.pid()).unwrap();
        let start = Instant::now();
        sleep(MEASURED_TIME);
        let cores = (cpu_seconds(server.pid()).unwrap() - cpu_before) / start.elapsed().as_secs_f64();
        // The servers count different overheads, so the clip's own rate is used, once they agree with it.
        let rate = (self.streams as u64 * fs::metadata(self.clip()).unwrap().len()) as f64 / f64::from(CLIP_SECONDS);
        let counted = (received() - received_before) as f64 / start.elapsed().as_secs_f64();
        assert!(counted > 0.9 * rate, "only {counted:.0} of {rate:.0} bytes a second arrived");
        [cores / rate * 1e9, cores, Memory::of(server.pid()).bytes(), server.children().len() as f64]
    }
}

/// Each row is the turn with the median CPU.
pub fn table(intakes: &[&Intake], mediamtx: &Path, turns: u8) -> String {
    let mut table = format!("\n{HEAD}");
    for intake in intakes {
        let turns: Vec<_> = (0..turns).map(|_| [true, false].map(|is_weir| intake.turn(mediamtx, is_weir))).collect();
        let [own, peer] = [0, 1].map(|server| {
            let mut figures: Vec<_> = turns.iter().map(|turn| turn[server]).collect();
            *figures.select_nth_unstable_by(turns.len() / 2, |a, b| a[0].total_cmp(&b[0])).1
        });
        let load = intake.title();
        let lead = leads(spread(turns.iter().map(|[own, peer]| peer[0] / own[0])));
        for (load, server, lead, [cpu, cores, bytes, children]) in
            [(&*load, "weir", "", own), ("", "MediaMTX", &*lead, peer)]
        {
            let mebibytes = bytes / f64::from(1 << 20);
            table += &format!("| {load} | {server} | {cpu:.2} | {lead} | {cores:.2} | {mebibytes:.0} | {children} |\n");
        }
    }
    table + "\n"
}
