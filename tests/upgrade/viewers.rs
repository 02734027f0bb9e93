//! Viewers that come back on another node when theirs goes, and the check of what they got.

use std::{
    collections::{BTreeSet, HashMap},
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::sleep,
    time::Duration,
};

use weir_testkit::{ffmpeg::*, *};

use super::nodes::Nodes;

/// In pictures, of which 25 make a second.
const LATEST_START: usize = 250;
const MISSED_BY_RECONNECTING: usize = 75;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Face {
    Fragments,
    Hls,
    Mp4,
    Rtmp,
}

impl Face {
    pub const ALL: [Self; 4] = [Self::Fragments, Self::Hls, Self::Mp4, Self::Rtmp];
}

/// The media of each connection, until the stream has ended.
pub fn watch(nodes: &Nodes, face: Face, stream: &str, first: usize, is_over: &AtomicBool) -> Vec<Vec<u8>> {
    let mut connections = Vec::new();
    let mut next = first;
    let mut resume = String::new();
    while !is_over.load(Relaxed) {
        let (index, node) = nodes.pick(next);
        next = index + 1;
        let mut media = Vec::new();
        match face {
            Face::Fragments => {
                let mut client = node.connect().begin("PULL", stream, &resume);
                drop(node);
                while let Heard::Fragment(data) = client.hear() {
                    media.extend(data);
                    resume = format!("&after={}", encode(&client.position));
                    drop(client.socket.send("H".into()));
                }
            }
            Face::Hls => {
                drop(node);
                return vec![follow_playlist(nodes, stream, first)];
            }
            Face::Mp4 => {
                let mut client = node.watch(&format!("{stream}.mp4"), "").play_all();
                drop(node);
                while client.hear() && client.texts.last().is_none_or(|text| text["type"] != "on_stop") {}
                media = client.binaries.concat();
            }
            Face::Rtmp => {
                let file = tempfile::NamedTempFile::new().unwrap();
                let mut ffmpeg = command();
                ffmpeg.args(["-i", &node.rtmp_play_url(stream), "-c", "copy", "-f", "matroska"]).arg(file.path());
                drop(node);
                Process::spawn(&mut ffmpeg).exit_within(seconds(300));
                media = fs::read(file).unwrap();
            }
        }
        connections.push(media);
    }
    connections
}

/// Each request goes to the next node.
fn follow_playlist(nodes: &Nodes, stream: &str, first: usize) -> Vec<u8> {
    let mut media = Vec::new();
    let mut turns = first..;
    let mut fetched = BTreeSet::new();
    loop {
        let playlist = nodes.pick(turns.next().unwrap()).1.playlist(stream);
        for path in &playlist.paths {
            if fetched.insert(path.split('?').next().unwrap().to_owned()) {
                let response = nodes.pick(turns.next().unwrap()).1.get(path);
                assert_eq!(response.status, 200, "a segment of {stream}: {}", response.body);
                media.extend(response.bytes);
            }
        }
        if playlist.text.contains("#EXT-X-ENDLIST") {
            return media;
        }
        sleep(Duration::from_millis(500));
    }
}

/// No connection may have a gap, and together they must bring every picture from the first seen to the last sent.
/// RTMP cannot resume, so its viewer may miss what passes while it reconnects.
pub fn judge(face: Face, connections: &[Vec<u8>], sent: &[String]) -> Result<String, String> {
    let numbers: HashMap<_, _> = sent.iter().zip(0..).collect();
    let mut seen = BTreeSet::new();
    for media in connections.iter().filter(|media| !media.is_empty()) {
        let pictures = Decoded::of(media).pictures;
        let run: Option<Vec<usize>> = pictures.iter().map(|picture| numbers.get(picture).copied()).collect();
        let run = run.ok_or("a picture changed")?;
        if let Some([before, after]) = run.array_windows().find(|[before, after]| before + 1 != *after) {
            return Err(format!("picture {after} came after {before}"));
        }
        seen.extend(run);
    }
    let (first, last) = seen.first().zip(seen.last()).ok_or("no picture came")?;
    let missed = last + 1 - first - seen.len();
    let summary =
        format!("pictures {first} to {last} of {}, {missed} missed, in {} connections", sent.len(), connections.len());
    let allowed = if face == Face::Rtmp { MISSED_BY_RECONNECTING * (connections.len() - 1) } else { 0 };
    if *first <= LATEST_START && last + 1 == sent.len() && missed <= allowed { Ok(summary) } else { Err(summary) }
}
