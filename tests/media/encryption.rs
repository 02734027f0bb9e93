//! Encrypted HLS and DASH, as ffmpeg decrypts them.

use std::{fs, process::Command};

use base64::prelude::*;
use bytes::Buf;
use serde_json::{Value, json};
use weir_testkit::{ffmpeg::*, *};

use super::{
    llhls::{signed, variants, with_segments},
    usual,
};

pub const SHORT_KEYS: (&str, &str) = ("WEIR_DRM_KEY_PERIOD", "4s");

pub fn put_rule(nodes: &[&Node], rule: Value) {
    nodes[0].put_rule("locked", rule);
    eventually("the rule", || nodes.iter().all(|node| node.items("rules").len() == 1));
}

/// The id of the key in a file's path.
pub fn key_id(path: &str) -> &str {
    &path.split('?').next().unwrap().rsplit('/').next().unwrap()[..32]
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The pictures and the sound of a playlist in cbcs. `key_of` gives the key of an id, both in hexadecimal.
pub fn decrypt(list: &Playlist, nodes: &[&Node], key_of: impl Fn(&str) -> String) -> Decoded {
    let mut all = Decoded::default();
    let folder = tempfile::tempdir().unwrap();
    let [input, output] = ["in.mp4", "out.mkv"].map(|name| folder.path().join(name));
    for paths in list.paths.chunk_by(|one, next| key_id(one) == key_id(next)) {
        let id = key_id(&paths[0]);
        let init = list.uris("#EXT-X-MAP").into_iter().filter(|init| key_id(init) == id);
        fs::write(&input, Playlist { paths: init.chain(paths.to_vec()).collect(), ..list.clone() }.download(nodes))
            .unwrap();
        run(recent().args(["-y", "-decryption_key", &key_of(id), "-i"]).arg(&input).args(["-c", "copy"]).arg(&output));
        let Decoded { pictures, sound, .. } = Decoded::of_file(&output);
        all.pictures.extend(pictures);
        all.sound.extend(sound);
    }
    all
}

fn own_key(node: &Node, stream: &str, id: &str) -> String {
    hex(&node.get(&signed(stream, &format!("{id}.key"))).bytes)
}

fn recording(node: &Node, stream: &str, seconds: f64) -> String {
    let found = || node.items(&format!("recordings?stream={stream}")).pop();
    eventually("the recording", || found().is_some_and(|own| own["duration"].as_f64() > Some(seconds)));
    format!("/recordings/{}", found().unwrap()["id"].as_str().unwrap())
}

#[test]
fn the_nodes_own_keys_give_the_same_bytes_in_two_sites() {
    let [eu, us] = Site::network([("eu", 1), ("us", 1)], &[SHORT_KEYS]);
    let nodes = [&eu.nodes[0], &us.nodes[0]];
    let frames = Frames::read(&usual("mp4", 11, ""), false);
    for scheme in ["aes-128", "cbcs"] {
        nodes[0].put_rule(scheme, json!({"match": scheme, "encryption": scheme}));
        let mut publisher = nodes[0].publish(&format!("{scheme}.raw"));
        publisher.send_frames(&frames);
        let master = signed(scheme, "master.m3u8");
        eventually("the rule and the stream", || {
            nodes[1].admin("GET", &format!("/api/v1/rules/{scheme}")).status == 200
                && nodes[1].get(&master).status == 200
        });
        let variant = nodes[1].playlist_at(&master).paths.remove(0);
        let [here, there] = nodes.map(|node| {
            let list = with_segments(node, &variant, 5);
            let keys = Vec::from_iter(list.paths.iter().map(|path| own_key(node, scheme, key_id(path))));
            assert!(keys[0].len() == 32 && keys[0] != keys[4], "{}", list.text);
            let files = Playlist { paths: [list.uris("#EXT-X-MAP"), list.paths.clone()].concat(), ..list };
            (files.download(&[node]), files.paths, keys)
        });
        assert!(here == there, "{scheme}");
    }
}

#[test]
fn aes_128_is_the_same_on_every_node_changes_its_key_and_gives_that_only_to_who_may_play() {
    let redis = Redis::start();
    let [a, b] =
        Node::cluster(&redis, &[SHORT_KEYS, ("WEIR_RECORDING_MAX_BREAK", "1s"), ("WEIR_HLS_SHARED_URLS", "true")]);
    put_rule(&[&a, &b], json!({"match": "*", "encryption": "aes-128", "record": true}));
    let tkn = token(SECRET, "PULL", "a");
    let path = usual("mp4", 11, "");
    let mut publisher = a.publish("a.raw");
    publisher.send_frames(&Frames::read(&path, false));
    let variant = b.playlist_at(&signed("a", "master.m3u8")).paths.remove(0);
    let [list, other] = [&a, &b].map(|node| with_segments(node, &variant, 5));
    let (bytes, keys) = (list.download(&[&a]), list.uris("#EXT-X-KEY:METHOD=AES-128"));
    assert!(list.text == other.text && bytes == other.download(&[&b]) && keys.len() >= 2, "{}", list.text);
    assert!(bytes.chunks(188).take(20).any(|packet| packet[0] != 0x47));
    with_segments(&b, &signed("a", "index.m3u8"), 5);

    let (first, last) = (key_id(&list.paths[0]), &list.paths[4]);
    assert_eq!(b.get(&last.replace(key_id(last), first)).status, 404, "a new segment under an old key");
    assert_eq!(b.get(&last.replace(&format!("{}.", key_id(last)), "")).status, 403, "a segment under no key");
    let next = format!("{:08x}{}", u32::from_str_radix(&first[..8], 16).unwrap() + 400, &first[8..]);
    assert_eq!(b.get(&signed("a", &format!("{next}.key"))).status, 404, "a key to come");
    assert_eq!(b.get(&format!("/hls/a/{first}.key")).status, 401);
    assert_eq!(b.get(&signed("b", &format!("{first}.key"))).status, 404, "another stream's key");
    assert_eq!(b.get(&keys[0]).headers["cache-control"], "no-store");
    for refused in [signed("a", "llhls.m3u8"), format!("/dash/a/manifest.mpd?tkn={tkn}")] {
        assert!(b.get(&refused).body.contains("only classic HLS"), "{refused}");
    }

    let recorded = format!("{}/index.m3u8?tkn={tkn}", recording(&b, "a", 9.0));
    publisher.finish();
    let source = Decoded::of_file(&path);
    let played = b.data.path().join("played.mkv");
    for path in [variant, signed("a", "index.m3u8"), recorded] {
        eventually("the end", || b.playlist_at(&path).text.ends_with("#EXT-X-ENDLIST\n"));
        assert!(b.get(&path).body.contains("METHOD=AES-128"));
        run(command()
            .args(["-y", "-xerror", "-i", &format!("http://127.0.0.1:{}{path}", b.port), "-c", "copy"])
            .arg(&played));
        assert!(Decoded::of_file(&played).pictures == source.pictures, "{path}");
    }

    let key = own_key(&a, "a", first);
    assert_eq!(b.post("bans", &json!({"sub": "PULL:a", "duration": "1h"})).status / 100, 2);
    eventually("the ban", || a.get(&keys[0]).status == 403);
    let logs = a.process.output() + &b.process.output();
    assert!(!logs.contains(&key) && !logs.contains(&tkn));
}

/// How many bytes are clear before each slice of a part.
fn clear_runs(part: &[u8]) -> Vec<u16> {
    let mut rest = &part[memchr::memmem::find(part, b"senc").unwrap() + 8..];
    let mut runs = Vec::new();
    for _ in 0..rest.get_u32() {
        for _ in 0..rest.get_u16() {
            let (clear, protected) = (rest.get_u16(), rest.get_u32());
            runs.extend((protected > 0).then_some(clear));
        }
    }
    runs
}

#[test]
fn cbcs_is_the_same_on_every_node_and_decrypts_live_rewound_and_recorded() {
    let redis = Redis::start();
    let [a, b, late] = Node::cluster(&redis, &[SHORT_KEYS, ("WEIR_RECORDING_MAX_BREAK", "1s")]);
    put_rule(&[&a, &b, &late], json!({"match": "*", "encryption": "cbcs", "record": true, "dvr": "1h"}));
    let x265 = "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=50:no-open-gop=1:scenecut=0";
    for (stream, codec) in [("a", "-slices 3"), ("b", x265)] {
        let tkn = token(SECRET, "PULL", stream);
        let key_of = |id: &str| own_key(&b, stream, id);
        let path = usual("mp4", 11, codec);
        let source = Decoded::of_file(&path);
        let mut publisher = a.publish(&format!("{stream}.mp4"));
        publisher.send(&fs::read(usual("mp4", 11, &format!("{codec} -movflags frag_keyframe+empty_moov"))).unwrap());
        let [video, audio] = variants(&b, stream).map(|path| with_segments(&b, &path, 5));
        assert!(video.uris("#EXT-X-KEY:METHOD=SAMPLE-AES").len() >= 2, "{}", video.text);
        assert!(with_segments(&a, &video.path, 5).download(&[&a]) == video.download(&[&b]));
        assert!(decrypt(&video, &[&a, &b], key_of).pictures == source.pictures[..250]);
        assert!(decrypt(&audio, &[&a, &b], key_of).sound.len() > 9 * 8000);

        let closed = Playlist { text: video.text.rsplit_once("#EXTINF").unwrap().0.into(), ..video.clone() };
        let parts = Playlist { paths: closed.uris("#EXT-X-PART:"), ..closed };
        assert!(parts.download(&[&a, &b]) == video.download(&[&b]));
        let runs = clear_runs(&b.get(&parts.paths[1]).bytes);
        assert!(!runs.is_empty() && runs.iter().any(|run| *run < 32), "only the slices' headers are clear: {runs:?}");
        let file = b.data.path().join("locked.mp4");
        let first = [&video.uris("#EXT-X-MAP")[..1], &video.paths[..1]].concat();
        fs::write(&file, Playlist { paths: first, ..video.clone() }.download(&[&b])).unwrap();
        let unkeyed = Command::new("ffmpeg").arg("-i").arg(&file).args("-f framemd5 -".split(' ')).output().unwrap();
        assert!(!String::from_utf8_lossy(&unkeyed.stdout).contains(&source.pictures[0]));

        let classic = b.playlist_at(&signed(stream, "master.m3u8"));
        assert!(classic.paths[0].contains("_whole") && b.get(&signed(stream, "index.m3u8")).status == 403);
        let manifest = b.get(&format!("/dash/{stream}/manifest.mpd?tkn={tkn}")).body;
        let license = format!("/dash/{stream}/license?tkn={tkn}");
        assert!(manifest.contains(&format!("<dashif:Laurl>//127.0.0.1:{}{license}<", b.port)), "{manifest}");
        let id = key_id(&video.paths[0]);
        let kid = BASE64_URL_SAFE_NO_PAD.encode(u128::from_str_radix(id, 16).unwrap().to_be_bytes());
        let answer = send("POST", a.port, &license, &[], &json!({"kids": [kid]}).to_string()).json();
        assert_eq!(hex(&BASE64_URL_SAFE_NO_PAD.decode(answer["keys"][0]["k"].as_str().unwrap()).unwrap()), key_of(id));
        assert_eq!(send("POST", a.port, &license, &[], "{}").status, 400);

        let folder = recording(&b, stream, 9.0);
        publisher.finish();
        let recorded = b.playlist_at(&format!("{folder}/index.m3u8?tkn={tkn}")).paths.remove(0);
        eventually("the end", || b.playlist_at(&recorded).text.ends_with("#EXT-X-ENDLIST\n"));
        assert!(decrypt(&b.playlist_at(&recorded), &[&b], key_of).pictures == source.pictures);
        assert!(b.get(&format!("{folder}/manifest.mpd?tkn={tkn}")).body.contains("cenc:default_KID"));
        // This node never had the stream, so it makes the live playlist's files of what is stored.
        assert!(decrypt(&video, &[&late], key_of).pictures == source.pictures[..250]);
    }
}

#[test]
fn a_cluster_without_a_secret_refuses_the_rule_and_a_node_alone_needs_none() {
    let redis = Redis::start();
    let rule = json!({"match": "*", "encryption": "aes-128"});
    let [clustered] = Node::cluster(&redis, &[("WEIR_SECRET", "")]);
    assert!(clustered.try_put_rule("locked", &rule).body.contains("set WEIR_SECRET"));
    let alone = Node::start(&[("WEIR_SECRET", "")]);
    alone.put_rule("locked", rule);
    let mut publisher = alone.publish("a.raw");
    publisher.send_frames(&Frames::read(&usual("mp4", 5, ""), false));
    assert_eq!(alone.get(&alone.playlist("a").uris("#EXT-X-KEY")[0]).bytes.len(), 16);
}
