//! Rules, and the recordings, renditions and pictures that they ask for.

mod absent;
mod any_stream;
mod api;
mod dry_run;
mod files;
mod packaging;
mod recordings;
mod restarts;
mod retention;
mod rewind;
mod sites;
mod storage;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;
use tungstenite::Message;
use weir_testkit::{ffmpeg::*, *};

/// So that a recording is finished soon after its stream.
const SHORT_BREAK: (&str, &str) = ("WEIR_RECORDING_MAX_BREAK", "2s");
/// So that a recording stays open however slow the machine is. Deleting its rule finishes it.
const LONG_BREAK: (&str, &str) = ("WEIR_RECORDING_MAX_BREAK", "10m");

/// H.264 with B-frames in pictures that no other piece has, and AAC with a beep when the third second begins.
fn piece(number: usize, seconds: usize) -> PathBuf {
    let picture = format!("-f lavfi -i testsrc2=size=160x96:rate=25,hue=h={}", 40 * number);
    clip("mkv", &format!("{picture} -f lavfi -i aevalsrc=sin(2800*t)*eq(floor(t)\\,2):s=48000 {USUAL} -t {seconds}"))
}

fn pictures(pieces: &[PathBuf]) -> Vec<String> {
    pieces.iter().flat_map(|piece| Decoded::of_file(piece).pictures).collect()
}

/// Returns once the node has all of it. The publisher stays connected.
fn feed(node: &Node, stream: &str, piece: &Path) -> Transport {
    let frames = Frames::read(piece, false);
    let mut publisher = node.publish(&format!("{stream}.raw"));
    publisher.send_frames(&frames);
    publisher.client.socket.send(Message::Ping("read".into())).unwrap();
    while publisher.client.socket.read().unwrap() != Message::Pong("read".into()) {}
    publisher
}

fn recordings(node: &Node, stream: &str) -> Vec<Value> {
    node.items(&format!("recordings?stream={}", encode(stream)))
}

#[track_caller]
fn await_duration(node: &Node, stream: &str, seconds: f64) -> Value {
    let is_long = |recording: &Value| recording["duration"].as_f64() >= Some(seconds);
    let mut seen = Vec::new();
    within(3 * PATIENCE, "the recording to grow", || {
        seen = recordings(node, stream);
        seen.last().is_some_and(is_long)
    });
    seen.pop().unwrap()
}

/// The stream's only recording.
#[track_caller]
fn await_finished(node: &Node, stream: &str) -> Value {
    within(2 * PATIENCE, "the recording's end", || {
        recordings(node, stream).last().is_some_and(|last| last["finished"] == true)
    });
    let [only] = recordings(node, stream).try_into().unwrap();
    // A node keeps what it knows of a recording for a second.
    eventually("the whole playlist", || {
        let index = node.get(&signed(&only, "hls_path")).body;
        let first_variant = || node.get(&node.playlist_at(&signed(&only, "hls_path")).paths[0]).body;
        if index.contains("STREAM-INF") { first_variant() } else { index }.contains("ENDLIST")
    });
    only
}

fn signed(recording: &Value, path: &str) -> String {
    format!(
        "{}?tkn={}",
        recording[path].as_str().unwrap(),
        token(SECRET, "PULL", recording["stream"].as_str().unwrap())
    )
}

#[track_caller]
fn download(node: &Node, path: &str) -> Vec<u8> {
    let response = node.get(path);
    assert_eq!(response.status, 200, "{}", response.body);
    response.bytes
}

fn await_job(node: &Node, kind: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
    let mut found = None;
    within(3 * PATIENCE, "the job", || {
        found = node.items("jobs").into_iter().find(|job| job["kind"] == kind && is_wanted(job));
        found.is_some()
    });
    found.unwrap()
}

/// The files below a folder, by their paths from there.
fn files_in(folder: &Path) -> Vec<String> {
    let found = Command::new("find").arg(folder).args(["-type", "f", "-printf", "%P\n"]).output().unwrap();
    String::from_utf8(found.stdout).unwrap().lines().map(Into::into).collect()
}

/// Each piece has `seconds`. Its beep must come with its 51st picture, also for a player that ignores audio's times.
#[track_caller]
fn expect_show(mp4: &[u8], pieces: &[PathBuf], seconds: usize) {
    let played = Decoded::of(mp4);
    let expected = pictures(pieces);
    assert!(played.pictures == expected, "{} pictures in place of {}", played.pictures.len(), expected.len());
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, mp4).unwrap();
    let times = |track| {
        let entries = ["-v", "error", "-of", "csv=p=0", "-show_entries", "packet=pts_time", "-select_streams", track];
        let listed = run(Command::new("ffprobe").args(entries).arg(file.path()));
        let mut times: Vec<f64> = listed.lines().filter_map(|line| line.trim_end_matches(',').parse().ok()).collect();
        times.sort_by(f64::total_cmp);
        times
    };
    let shown = times("v");
    let sound_start = times("a")[0].max(0.0);
    let loud: Vec<_> = (0..played.sound.len()).filter(|index| played.sound[*index].unsigned_abs() > 8000).collect();
    let beeps: Vec<_> = loud.chunk_by(|a, b| b - a < 4000).map(|beep| sound_start + beep[0] as f64 / 8000.0).collect();
    assert_eq!(beeps.len(), pieces.len());
    for (number, beep) in beeps.into_iter().enumerate() {
        let picture = shown[25 * (number * seconds + 2)];
        assert!((beep - picture).abs() < 0.045, "piece {number} beeps at {beep} s, and not at {picture} s");
    }
}
