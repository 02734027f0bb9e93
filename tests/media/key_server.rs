//! Keys from a CPIX server, whose part is played by Unified Streaming's Python library.

use std::{
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::{
    encryption::{SHORT_KEYS, decrypt, key_id, put_rule},
    llhls::{first, signed, variants, with_segments},
    usual,
};

/// A key is its id backwards. The library's schema is that of CPIX 2.2, which lacks one attribute.
const ANSWER: &str = r##"
import sys, cpix
from base64 import b64encode
from cpix.drm import playready, widevine

is_valid, why = cpix.validate(sys.argv[1].replace(' commonEncryptionScheme="cbcs"', '').encode())
assert is_valid, why
document = cpix.parse(sys.argv[1].encode())
[key] = document.content_keys
assert (document.content_id, key.common_encryption_scheme) == ("a", "cbcs")
key.cek = b64encode(key.kid.bytes[::-1]).decode()
for system in document.drm_systems:
    header, uri = None, "skd://" + key.kid.hex
    if system.system_id == cpix.WIDEVINE_SYSTEM_ID:
        header = widevine.generate_pssh(key_ids=[str(key.kid)], protection_scheme="cbcs")
    elif system.system_id == cpix.PLAYREADY_SYSTEM_ID:
        header = playready.generate_pssh([{"key_id": key.kid}], "https://example.com/", "AESCBC", False)
    if header:
        system.pssh = b64encode(header).decode()
        uri = "data:text/plain;base64," + system.pssh
    tag = f'#EXT-X-KEY:METHOD=SAMPLE-AES,URI="{uri}",KEYFORMAT="urn:uuid:{system.system_id}"'
    system.hls_signaling_data = b64encode(tag.encode()).decode()
print(document.pretty_print().decode())
"##;

fn key_of(id: &str) -> String {
    format!("{:032x}", u128::from_str_radix(id, 16).unwrap().swap_bytes())
}

#[test]
fn cpix_gives_each_key_once_to_all_sites_and_nothing_goes_out_clear_while_it_is_away() {
    let is_up = Arc::new(AtomicBool::new(false));
    let answers = is_up.clone();
    let server = WebServer::start(move |request| match answers.load(Relaxed) {
        true => (200, run(Command::new("python3").args(["-W", "ignore", "-c", ANSWER, request]))),
        false => (500, String::new()),
    });
    let settings = [SHORT_KEYS, ("WEIR_DRM_CPIX_URL", &server.url), ("WEIR_DRM_CPIX_AUTHORIZATION", "Basic h1dden")];
    let [eu, us] = Site::network([("eu", 2), ("us", 1)], &settings);
    let (a, b, abroad) = (&eu.nodes[0], &eu.nodes[1], &us.nodes[0]);
    let [lacking] = Node::cluster(&eu.redis, &[SHORT_KEYS]);
    put_rule(&[a, b, abroad, &lacking], json!({"match": "*", "encryption": "cbcs"}));
    let path = usual("mp4", 25, "");
    let (frames, source) = (Frames::read(&path, false), Decoded::of_file(&path));
    let mut publisher = a.publish("a.raw");
    publisher.send_frames(&first(&frames, 200));
    let [video, _] = variants(b, "a");
    let waiting = b.get(&video);
    assert!(
        waiting.status == 503 && waiting.body.contains("waits for its key server: it answered 500"),
        "{}",
        waiting.body
    );

    is_up.store(true, Relaxed);
    eventually("a key", || b.get(&video).status == 200);
    let list = with_segments(b, &video, 1);
    let tags = Vec::from_iter(list.text.lines().filter(|line| line.starts_with("#EXT-X-KEY")));
    assert!(
        tags.len() % 3 == 0 && tags[2].contains("skd://") && tags.iter().all(|tag| !tag.contains("tkn")),
        "{}",
        list.text
    );
    let init = a.get(&list.uris("#EXT-X-MAP")[0]).bytes;
    assert_eq!(memchr::memmem::find_iter(&init, b"pssh").count(), 2);
    let manifest = a.get(&format!("/dash/a/manifest.mpd?tkn={}", token(SECRET, "PULL", "a"))).body;
    assert!(
        ["edef8ba9", "9a04f079"].iter().all(|id| manifest.contains(id)) && !manifest.contains("ClearKey"),
        "{manifest}"
    );
    assert_eq!(a.get(&signed("a", &format!("{}.key", key_id(&list.paths[0])))).status, 403);
    assert!(lacking.get(&video).body.contains("lacks the key server"));

    is_up.store(false, Relaxed);
    frames.frames[200..].iter().for_each(|frame| publisher.send(&frame.message()));
    // The other site has had no key, so it must be told which one is kept.
    let [far, list, other] = [abroad, b, a].map(|node| with_segments(node, &video, 12));
    let files = Playlist { paths: [list.uris("#EXT-X-MAP"), list.paths.clone()].concat(), ..list.clone() };
    assert!(far.paths == list.paths && files.download(&[abroad]) == files.download(&[a]), "{}", far.text);
    assert!(list.paths == other.paths && key_id(&list.paths[7]) == key_id(&list.paths[11]), "{}", list.text);
    assert!(decrypt(&list, &[a, b], key_of).pictures == source.pictures[..600]);

    let mut answered = Vec::from_iter(server.calls().into_iter().filter(|call| call.status == 200));
    let count = answered.len();
    answered.sort_by(|one, other| one.body.cmp(&other.body));
    answered.dedup_by(|one, other| one.body == other.body);
    assert!(answered.len() == count && answered[0].headers["authorization"] == "Basic h1dden");
    assert!(a.metric("key_server_failures_total") + b.metric("key_server_failures_total") > 0);
    let logs = a.process.output() + &b.process.output() + &abroad.process.output();
    assert!(!logs.contains("h1dden") && !logs.contains(&key_of(key_id(&list.paths[0]))));
}
