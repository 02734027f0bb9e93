//! Real media through real nodes, checked by decoding it.

mod apple;
mod beginnings;
mod bitstream;
mod controls;
mod cues;
mod dash;
mod encryption;
mod files;
mod hls;
mod key_server;
mod languages;
mod llhls;
mod matrix;
mod progressive;
mod realtime;
mod repacking;
mod sound;
mod subtitles;
mod timing;
mod untidy;
mod webrtc_start;

use std::{fs, path::PathBuf};

use weir_testkit::{ffmpeg::*, *};

/// H.264 with B-frames, and AAC. `more` goes before the output's name.
fn usual(suffix: &str, seconds: u32, more: &str) -> PathBuf {
    clip(suffix, &format!("{SOURCES} {USUAL} -t {seconds} {more}"))
}

/// What plain HTTP gives for each of these names, from when the viewers have joined until `publish` has ended the stream.
fn bodies<const N: usize>(node: &Node, names: [&str; N], publish: impl FnOnce()) -> [Vec<u8>; N] {
    std::thread::scope(|scope| {
        let viewers = names.map(|name| {
            let separator = if name.contains('?') { '&' } else { '?' };
            let path = format!("/{name}{separator}tkn={}", token(SECRET, "PULL", name.split('.').next().unwrap()));
            scope.spawn(move || request("GET", node.port, &path, &[]).bytes)
        });
        eventually("the viewers", || node.items("sessions?face=http").len() == N);
        publish();
        viewers.map(|viewer| viewer.join().unwrap())
    })
}

/// A transport stream, cut before each keyframe that follows the tables.
pub fn fragments(path: &PathBuf) -> Vec<Vec<u8>> {
    let bytes = fs::read(path).unwrap();
    let mut cut = Vec::<Vec<u8>>::new();
    let packets: Vec<_> = bytes.chunks(188).collect();
    let is_key = |packet: &[u8]| packet[1..3] == [0x41, 0] && packet[3] & 0x20 != 0 && packet[5] & 0x40 != 0;
    for (index, packet) in packets.iter().enumerate() {
        if cut.is_empty() || index > 3 && packets.get(index + 2).is_some_and(|later| is_key(later)) {
            cut.push(Vec::new());
        }
        cut.last_mut().unwrap().extend(*packet);
    }
    cut
}
