//! What recording, exporting, rewinding and listing cost. Each gives the rows of a table of its own.

use std::{
    fs,
    net::TcpStream,
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use weir::cpu_seconds;
use weir_testkit::{ffmpeg::*, *};

use crate::measure::{Memory, spread};

pub const NAME: &str = "Recordings";
pub const MARK: &str = "<!-- scripts/benchmark --only Recordings -->\n";

const STREAMS: &str = "200";
const HOUR: i64 = 3600;
/// Whole pictures and whole AAC frames both fill it.
const LOOP_SECONDS: i64 = 8;
const VIEWERS: usize = 100;
const CLASSIC_RELOADS: u32 = 10;
/// Hours are sent in steps that the live window holds, so that the recorder misses nothing.
const STEP_SECONDS: i64 = 6 * LOOP_SECONDS;

pub fn table(mediamtx: Option<&Path>, turns: u8) -> String {
    let rows = [record(mediamtx, turns), export(), rewind(turns), list(100), list(1000)].concat();
    let rows: String = rows.iter().map(|[load, case, figure]| format!("| {load} | {case} | {figure} |\n")).collect();
    format!("\n| Load | Case | Cost |\n|---|---|---|\n{rows}\n")
}

fn row(load: &str, case: &str, figure: String) -> [String; 3] {
    eprintln!("{load}, {case}: {figure}");
    [load.into(), case.into(), figure]
}

fn median(turns: u8, turn: impl FnMut(u8) -> f64) -> f64 {
    spread((0..turns).map(turn))[1]
}

fn start(rule: Value, more: &[(&str, &str)]) -> Node {
    let rules = json!([rule]).to_string();
    let own = [("WEIR_RULES", &*rules), ("WEIR_WORKERS", ""), ("WEIR_PUBLIC_PLAY", "true")];
    Node::start(&[&own, more].concat())
}

/// The cores that the server takes under `weir bench`.
fn cores(pid: u32, flags: &str) -> f64 {
    let mut load = weir();
    load.env("WEIR_PUBLIC_PLAY", "true").args(["bench", "--json", "--pid", &pid.to_string()]).args(flags.split(' '));
    let report: Value = serde_json::from_str(&run(&mut load)).unwrap();
    assert_eq!(report["missed"], 0);
    report["server_cpu_cores"].as_f64().unwrap()
}

fn megabytes_in(folder: &Path) -> u64 {
    run(Command::new("du").arg("-sm").arg(folder)).split_whitespace().next().unwrap().parse().unwrap()
}

fn record(mediamtx: Option<&Path>, turns: u8) -> Vec<[String; 3]> {
    let load = |pid, url: &str, folder: &Path, records: bool| {
        let cores =
            cores(pid, &format!("--face rtmp --streams {STREAMS} --viewers 1 --kbps 1000 --frames 360 --url {url}"));
        assert_eq!(megabytes_in(folder) > 300, records);
        cores
    };
    let own = |records| {
        let node = start(json!({"match": "*", "record": records}), &[]);
        load(node.process.pid(), &format!("rtmp://127.0.0.1:{}/", node.rtmp_port), node.data.path(), records)
    };
    let peer = |program, records| {
        let folder = tempfile::tempdir().unwrap();
        let address = format!("127.0.0.1:{}", free_port());
        let off = "logLevel: error\nrtsp: no\nwebrtc: no\nsrt: no\nhls: no";
        let config = format!("{off}\nrtmpAddress: {address}\npaths:\n  all_others:\n    record: {records}\n");
        fs::write(folder.path().join("mediamtx.yml"), config).unwrap();
        let process = Process::spawn(Command::new(program).env_clear().current_dir(&folder).arg("mediamtx.yml"));
        eventually("MediaMTX to listen", || TcpStream::connect(&address).is_ok());
        load(process.pid(), &format!("rtmp://{address}/live/{{stream}}"), folder.path(), records)
    };
    let compare = |server: &str, turn: &dyn Fn(bool) -> f64| {
        let [with, without] = [true, false].map(|records| median(turns, |_| turn(records)));
        row("Recording 200 streams", server, format!("{with:.2} cores, and {without:.2} without recording"))
    };
    let own = compare("weir", &own);
    [own].into_iter().chain(mediamtx.map(|program| compare("MediaMTX", &|records| peer(program, records)))).collect()
}

/// Publishes this much of a small picture with sound as fast as it is stored, and stays connected.
fn feed(node: &Node, stream: &str, seconds: i64, step: i64) -> Transport {
    let source = clip("mkv", &format!("{SOURCES} {USUAL} -r 30 -g 60 -b:v 24k -b:a 16k -t {LOOP_SECONDS}"));
    let mut frames = Frames::read(&source, false);
    let mut publisher = node.publish(&format!("{stream}.raw"));
    publisher.say(frames.codec_data());
    let first_sound = frames.of(1).next().unwrap().millis;
    frames.frames.retain(|frame| frame.track == 0 || frame.millis < first_sound + 1000 * LOOP_SECONDS - 10);
    for sent in (LOOP_SECONDS..=seconds).step_by(LOOP_SECONDS as usize) {
        frames.frames.iter().for_each(|frame| publisher.send(&frame.message()));
        frames.frames.retain_mut(|frame| {
            frame.millis += 1000 * LOOP_SECONDS;
            frame.kind != 2
        });
        if sent % step == 0 || sent == seconds {
            let is_stored = |recording: &Value| recording["duration"].as_f64() >= Some(sent as f64 - 4.0);
            within(3 * PATIENCE, "the recorder", || {
                node.items(&format!("recordings?stream={stream}")).iter().any(is_stored)
            });
        }
    }
    publisher
}

fn export() -> Vec<[String; 3]> {
    let mut node = start(json!({"match": "*", "record": true}), &[("WEIR_LIVE_WINDOW", "20m")]);
    feed(&node, "long", 10 * HOUR + LOOP_SECONDS, 12 * STEP_SECONDS).finish();
    let path = node.items("recordings")[0]["mp4_path"].as_str().unwrap().to_owned();
    let mut measure = |hours| {
        node.restart();
        let path = format!("{path}?to={}", hours * HOUR);
        let memory = Memory::of(node.process.pid());
        let at_rest = memory.bytes();
        let mut download = Command::new("curl");
        download.args(["-sSf", "--noproxy", "*", "-o", "/dev/null", "-w", "%{size_download} %{time_starttransfer}"]);
        download.arg(format!("http://127.0.0.1:{}{path}", node.port));
        let download = thread::spawn(move || run(&mut download));
        let mut peak = at_rest;
        while !download.is_finished() {
            peak = peak.max(memory.bytes());
            thread::sleep(Duration::from_millis(5));
        }
        let said: Vec<f64> = download.join().unwrap().split(' ').map(|number| number.parse().unwrap()).collect();
        let start = request("GET", node.port, &path, &[("range", "bytes=0-63")]).bytes;
        let name = start.windows(4).position(|bytes| bytes == b"moov").unwrap();
        let index = f64::from(u32::from_be_bytes(start[name - 4..name].try_into().unwrap()));
        let [rise, index, size] = [peak - at_rest, index, said[0]].map(|bytes| bytes / f64::from(1 << 20));
        let figure = format!(
            "{rise:.0} MiB of memory, for an index of {index:.0} MiB and a file of {size:.0} MiB; first byte after {:.1} s",
            said[1]
        );
        row("Exporting an MP4", &format!("{hours} h"), figure)
    };
    vec![measure(1), measure(10)]
}

/// Each viewer has a token of its own, and fetches the playlist and the newest segment every 2 s.
fn classic_cores(node: &Node) -> f64 {
    let picture = "-f lavfi -i testsrc2=size=640x360:rate=30 -f lavfi -i sine -c:v libx264 -preset ultrafast -g 60";
    let source = clip("flv", &format!("{picture} -b:v 2500k -c:a aac -t 40"));
    let mut streamer = command();
    let _streamer = Process::spawn(streamer.args(["-re", "-i"]).arg(source).args([
        "-c",
        "copy",
        "-f",
        "flv",
        &node.rtmp_url("show-0"),
    ]));
    let newest = || node.playlist("show-0").paths.pop().unwrap();
    eventually("the new source", || node.get(&newest()).bytes.len() > 400_000);
    let segment = newest();
    let segment = segment.as_str();
    let before = cpu_seconds(node.process.pid()).unwrap();
    let began = Instant::now();
    thread::scope(|scope| {
        for viewer in 0..VIEWERS {
            let token = sign(SECRET, &json!({"sub": "PULL:show-0", "exp": 4_000_000_000_u64, "viewer": viewer}));
            let url = |path: &str| format!("http://127.0.0.1:{}{path}", node.port);
            let urls = [url(&format!("/hls/show-0/index.m3u8?tkn={token}")), url(segment)];
            let mut curl = Command::new("curl");
            curl.args(["-sSf", "--noproxy", "*", "-H", "accept-encoding: gzip", "--rate", "1/s"]);
            (0..CLASSIC_RELOADS).flat_map(|_| &urls).for_each(|url| _ = curl.args(["-o", "/dev/null", url]));
            scope.spawn(move || run(&mut curl));
            thread::sleep(Duration::from_millis(20));
        }
    });
    (cpu_seconds(node.process.pid()).unwrap() - before) / began.elapsed().as_secs_f64()
}

/// Both nodes record, so that only the rewinding differs.
fn rewind(turns: u8) -> Vec<[String; 3]> {
    let compare = |case: &str, more: &[(&str, &str)], turn: &dyn Fn(&Node) -> f64| {
        let cost = |dvr: &str| {
            let node = start(json!({"match": "*", "record": true, "dvr": dvr}), more);
            let _publisher = feed(&node, "show-0", if dvr == "off" { 120 } else { 2 * HOUR }, STEP_SECONDS);
            let listed: f64 = node.playlist("show-0").numbers("#EXTINF").iter().sum();
            assert_eq!(listed > 7000.0, dvr != "off", "{listed} s are listed");
            median(turns, |_| turn(&node))
        };
        let [with, without] = ["2h", "off"].map(cost);
        row(
            "Two hours of rewind, 1 × 100",
            case,
            format!("{:.2}× a viewer without: {with:.3} cores, and {without:.3}", with / without),
        )
    };
    let low_latency = |node: &Node| {
        let urls = format!("--url http://127.0.0.1:{}/ --publish-url rtmp://127.0.0.1:{}/", node.port, node.rtmp_port);
        cores(node.process.pid(), &format!("--face llhls --name show --deltas --viewers {VIEWERS} --frames 240 {urls}"))
    };
    let private = ("WEIR_PUBLIC_PLAY", "false");
    vec![
        compare("Low-latency HLS", &[], &low_latency),
        compare("Classic HLS, with `hls.shared_urls`", &[private, ("WEIR_HLS_SHARED_URLS", "true")], &classic_cores),
        compare("Classic HLS, with a token in each line", &[private], &classic_cores),
    ]
}

/// Of a hundred streams, each with this many recordings.
fn list(each: u64) -> Vec<[String; 3]> {
    let mut node = start(json!({"match": "*", "record": true}), &[("WEIR_RECORDING_MAX_BREAK", "2s")]);
    let _publishers: Vec<_> =
        (0..100).map(|number| feed(&node, &format!("camera-{number}"), LOOP_SECONDS, STEP_SECONDS)).collect();
    eventually("their ends", || node.items("recordings").iter().all(|recording| recording["finished"] == true));
    // Each is copied to earlier hours.
    for recording in node.items("recordings") {
        let id = recording["id"].as_str().unwrap();
        let (stream, start) = id.split_once('-').unwrap();
        let folder = node.data.path().join("recordings/index").join(stream);
        let head = fs::read_dir(&folder).unwrap().flatten().min_by_key(|head| head.file_name()).unwrap();
        let text = fs::read_to_string(head.path()).unwrap();
        for hours in 1..each {
            let earlier = format!("{:011x}", u64::from_str_radix(start, 16).unwrap() - hours * 3_600_000);
            let name = head.file_name().to_str().unwrap().replacen(start, &earlier, 1);
            fs::write(folder.join(name), text.replace(id, &format!("{stream}-{earlier}"))).unwrap();
        }
    }
    node.restart();
    let today = humantime::format_rfc3339_seconds(std::time::SystemTime::now() - Duration::from_secs(1800));
    let time = |(case, query): (&str, String)| {
        let began = Instant::now();
        assert_eq!(node.items(&format!("recordings?{query}")).len(), 100);
        row(
            &format!("A page of 100, of {},000 recordings", each / 10),
            case,
            format!("{} ms", began.elapsed().as_millis()),
        )
    };
    [("The first", String::new()), ("By stream", "stream=camera-50".into()), ("By time", format!("from={today}"))]
        .map(time)
        .into()
}
