//! Recordings as HLS and DASH, and the tracks that they keep.

use serde_json::json;

use super::*;

/// What ffmpeg makes of every track at a URL.
fn copy(node: &Node, path: &str) -> PathBuf {
    let played = node.data.path().join("played.mkv");
    let url = format!("http://127.0.0.1:{}{path}", node.port);
    run(command().args(["-xerror", "-y", "-i", &url, "-map", "0:v", "-map", "0:a", "-c", "copy"]).arg(&played));
    played
}

fn sounds(file: &Path) -> Vec<(String, Vec<String>)> {
    let entries = ["-v", "error", "-of", "csv=p=0", "-show_entries", "stream_tags=language", "-select_streams", "a"];
    let languages = run(Command::new("ffprobe").args(entries).arg(file));
    let packets = |place: usize| {
        let listed = run(command().arg("-i").arg(file).args([
            "-map",
            &format!("0:a:{place}"),
            "-c",
            "copy",
            "-f",
            "framemd5",
            "-",
        ]));
        let rows = listed.lines().filter(|line| !line.starts_with('#'));
        rows.map(|line| line.split(',').nth(5).unwrap().into()).collect()
    };
    languages.lines().enumerate().map(|(place, language)| (language.into(), packets(place))).collect()
}

#[test]
fn every_language_is_in_the_mp4_in_hls_and_in_dash() {
    let node = Node::start(&[SHORT_BREAK]);
    node.put_rule("all", json!({"match": "*", "record": true}));
    let tracks =
        "-f lavfi -i sine=880:r=48000 -map 0 -map 1 -map 2 -metadata:s:a:0 language=eng -metadata:s:a:1 language=spa";
    let source = clip("mkv", &format!("{SOURCES} {tracks} {USUAL} -t 7"));
    let mut publisher = node.publish("show.mkv");
    fs::read(&source).unwrap().chunks(30_000).for_each(|chunk| publisher.send(chunk));
    await_duration(&node, "show", 5.0);
    publisher.finish();
    let recording = await_finished(&node, "show");
    let (pictures, expected) = (frame_hashes(&source, "v"), sounds(&source));
    for path in ["mp4_path", "hls_path", "dash_path"] {
        let played = copy(&node, &signed(&recording, path));
        assert!(frame_hashes(&played, "v") == pictures, "{path}");
        let played = sounds(&played);
        assert_eq!(Vec::from_iter(played.iter().map(|(language, _)| language)), ["eng", "spa"], "{path}");
        for ((_, played), (_, expected)) in played.iter().zip(&expected) {
            assert!(
                played.len() + 3 >= expected.len() && expected.windows(played.len()).any(|run| run == played),
                "{path}: {} of {}",
                played.len(),
                expected.len()
            );
        }
    }
    node.check_hls(&signed(&recording, "hls_path"), "0s");
    let piece = copy(&node, &(signed(&recording, "hls_path") + "&from=2.5&to=3.5"));
    assert!(frame_hashes(&piece, "v") == pictures[50..100]);
}

#[test]
fn each_segment_of_a_growing_recording_begins_with_a_keyframe_however_far_apart_they_are() {
    let node = Node::start(&[LONG_BREAK]);
    node.put_rule("all", json!({"match": "*", "record": true}));
    let source = clip("mkv", &format!("{SOURCES} {USUAL} -g 250 -t 27"));
    let _publisher = feed(&node, "show", &source);
    let path = signed(&await_duration(&node, "show", 24.0), "hls_path");
    eventually("two segments", || node.get(&path).body.matches("#EXTINF").count() == 2);
    node.check_hls(&path, "0s");
    let playlist = node.playlist_at(&path);
    assert_eq!((playlist.numbers("#EXTINF"), playlist.numbers("#EXT-X-TARGETDURATION")), (vec![10.0; 2], vec![10.0]));
    assert!(Decoded::of(&download(&node, &playlist.paths[1])).pictures == Decoded::of_file(&source).pictures[250..500]);
}

#[test]
fn the_last_segment_of_a_show_can_be_had_by_a_viewer_who_has_rewound() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    a.put_rule("all", json!({"match": "*", "dvr": "1h"}));
    let source = piece(0, 7);
    let publisher = feed(&a, "show", &source);
    let variant = |name| {
        let master = a.playlist_at(&format!("/hls/show/{name}.m3u8?tkn={}", token(SECRET, "PULL", "show")));
        a.playlist_at(&master.paths[0]).path
    };
    let paths = ["master", "llhls"].map(variant);
    publisher.finish();
    for path in paths {
        eventually("the end", || a.get(&path).body.contains("ENDLIST"));
        let playlist = a.playlist_at(&path);
        // The other node never had the stream, just as none has it 30 s after its end.
        eventually("the last segment", || b.get(playlist.paths.last().unwrap()).status == 200);
        let files = playlist.uris("#EXT-X-MAP").into_iter().chain(playlist.paths.iter().cloned());
        let played = Decoded::of(&files.flat_map(|file| download(&b, &file)).collect::<Vec<_>>());
        assert!(played.pictures == Decoded::of_file(&source).pictures, "{path}");
    }
}
