//! Video on demand.

use std::fs;

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::usual;

#[test]
fn files_of_every_container_play_whole_and_seek() {
    let node = Node::start(&[]);
    fs::create_dir(node.data.path().join("films")).unwrap();
    for (name, path) in [
        ("plain.mp4", usual("mp4", 20, "")),
        ("fragmented.mp4", usual("mp4", 20, "-movflags frag_keyframe+empty_moov")),
        ("indexed.mkv", usual("mkv", 20, "")),
        ("live.webm", usual("webm", 20, "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -c:a libopus -live 1")),
        ("wrapping.ts", usual("ts", 20, "-output_ts_offset 95435")),
    ] {
        fs::copy(&path, node.data.path().join("films").join(name)).unwrap();
        let stem = name.split('.').next().unwrap();
        let source = Decoded::of_file(&path);
        let mut viewer = node.watch(&format!("films/{stem}.mp4"), "").play_all();
        let end = viewer.until("on_stop")["data"]["end"].as_u64().unwrap();
        assert!((19_900..20_200).contains(&end), "{name} ends at {end}");
        let init = viewer.binaries[0].clone();
        let decoded = Decoded::of(&viewer.binaries.concat());
        assert!(decoded.pictures == source.pictures, "{name} has {} pictures", decoded.pictures.len());
        decoded.expect_tone(19.9);
        viewer.binaries = vec![init];
        viewer.ask(json!({"type": "seek", "seek_time": 13_500}), "on_stop");
        assert!(Decoded::of(&viewer.binaries.concat()).pictures == source.pictures[13 * 25..], "{name} after a seek");
    }
}

#[test]
fn a_name_reaches_no_file_outside_the_data_folder() {
    let node = Node::start(&[]);
    let outside = usual("mp4", 1, "");
    let data = node.data.path();
    std::os::unix::fs::symlink(&outside, data.join("link.mp4")).unwrap();
    fs::copy(&outside, data.join(".hidden.mp4")).unwrap();
    fs::write(data.join("text.mp4"), "this is not a film").unwrap();
    let climbing = format!("../../../../../..{}", outside.display());
    for (name, status) in
        [("link", 404), (".hidden", 404), (outside.to_str().unwrap(), 404), (&climbing, 404), ("text", 415)]
    {
        assert_eq!(Transport::connect(&node, "PULL", &format!("{name}.mp4"), "").err(), Some(Some(status)), "{name}");
    }
}

#[test]
fn a_large_file_is_not_read_into_memory() {
    let node = Node::start(&[]);
    let piece = fs::read(usual("mp4", 20, "-movflags faststart")).unwrap();
    let file = fs::File::create(node.data.path().join("large.mp4")).unwrap();
    // A box of 64 GiB that takes no room on the disk.
    let padding = [&[0, 0, 0, 1][..], b"free", &(64u64 << 30).to_be_bytes()].concat();
    std::io::Write::write_all(&mut &file, &[&piece[..], &padding].concat()).unwrap();
    file.set_len(piece.len() as u64 + (64 << 30)).unwrap();
    let mut viewer = node.watch("large.raw", "").play_all();
    viewer.until("on_stop");
    assert_eq!(viewer.frames().of(0).count(), 500);
}
