//! The rules, bans, usage, shows, rewind files and spool that a release left in its data folder.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use serde_json::{Value, json};
use weir_testkit::{ffmpeg::*, *};

use super::{Version, copy_folder, fixture, releases};

const LISTS: [&str; 4] = ["rules", "bans", "usage", "recordings"];
const SHORT_BREAK: (&str, &str) = ("WEIR_RECORDING_MAX_BREAK", "4s");

/// Its sound is MP3, which version 0.2.0 listed as subtitles.
fn source() -> PathBuf {
    clip("flv", &format!("{SOURCES} {USUAL} -s 96x54 -b:v 16k -c:a libmp3lame -b:a 32k -t 5"))
}

fn publish(node: &Node, stream: &str, source: &Path) {
    run(command().args(["-re", "-i"]).arg(source).args(["-c", "copy", "-f", "flv", &node.rtmp_url(stream)]));
}

fn signed(path: &str, stream: &str) -> String {
    format!("{path}?tkn={}", token(SECRET, "PULL", stream))
}

/// `folder/` is a lone node's, and `stored.json` has what that node listed. `spool/` is of one whose bucket was away.
pub fn make(version: &Version, release: &Path) {
    let source = source();
    fs::copy(&source, release.join("source.flv")).unwrap();
    let mut node = version.start(&[SHORT_BREAK]);
    node.put_rule("show", json!({"match": "show", "record": true, "retention": "30d"}));
    node.put_rule("rewound", json!({"match": "rewound", "dvr": "2h"}));
    node.put_rule("deleted", json!({"match": "*", "record": true}));
    assert_eq!(node.admin("DELETE", "/api/v1/rules/deleted").status, 204);
    let bans = [("sub", "thief"), ("stream", "banned"), ("address", "192.0.2.0/24"), ("jti", "lifted")];
    let [.., lifted] = bans.map(|(kind, text)| node.post("bans", &json!({kind: text, "duration": "1d"})).json());
    assert_eq!(node.admin("DELETE", &format!("/api/v1/bans/{}", lifted["id"].as_str().unwrap())).status, 204);
    (0..2).for_each(|_| publish(&node, "show", &source));
    thread::scope(|scope| {
        scope.spawn(|| publish(&node, "rewound", &source));
        eventually("the stream", || node.get(&signed("/hls/rewound/index.m3u8", "rewound")).status == 200);
    });
    eventually("its end", || node.playlist("rewound").text.contains("ENDLIST"));
    let mut rewound = node.playlist("rewound").paths;
    rewound.iter_mut().for_each(|path| path.truncate(path.find('?').unwrap()));
    eventually("the jobs' ends", || node.items("jobs").is_empty() && node.items("recordings")[0]["finished"] == true);
    let lists = Value::from_iter(LISTS.map(|list| (list, node.items(list))));
    fs::write(
        release.join("stored.json"),
        format!("{:#}\n", json!({"time": unix_seconds(), "lists": lists, "rewound": rewound})),
    )
    .unwrap();
    node.process.kill();
    copy_folder(node.data.path(), &release.join("folder"));

    let away = format!("http://127.0.0.1:{}", free_port());
    let keys = [("WEIR_S3_ACCESS_KEY", "id"), ("WEIR_S3_SECRET_KEY", "hush")];
    let bucket = [SHORT_BREAK, ("WEIR_S3_ENDPOINT", &away), ("WEIR_S3_BUCKET", "media")];
    let mut node = version.start(&[&bucket[..], &keys].concat());
    node.put_rule("show", json!({"match": "show", "record": true}));
    publish(&node, "show", &source);
    let spool = node.data.path().join(".spool");
    let mut search = Command::new("grep");
    search.args(["-rq", r#""is_last":true"#]).arg(&spool);
    eventually("the show's end", || search.status().unwrap().success());
    node.process.kill();
    copy_folder(&spool, &release.join("spool"));
}

/// Version 0.1.0 stored none of this.
fn releases_that_stored() -> impl Iterator<Item = PathBuf> {
    releases().into_iter().skip(1)
}

/// The show plays as MP4 and as HLS, with each picture of each publish.
fn expect_show(node: &Node, release: &Path, publishes: usize) {
    let source = Decoded::of_file(&release.join("source.flv"));
    let [show] = node.items("recordings?stream=show").try_into().unwrap();
    let [mp4, hls] = ["mp4_path", "hls_path"].map(|path| signed(show[path].as_str().unwrap(), "show"));
    for media in [node.get(&mp4).bytes, node.playlist_at(&hls).download(&[node])] {
        let played = Decoded::of(&media);
        assert!(played.pictures == vec![source.pictures.clone(); publishes].concat(), "{}", played.pictures.len());
        assert_eq!(played.codecs, ["h264", "mp3"]);
        played.expect_tone(4.5 * publishes as f64);
    }
}

#[test]
fn rules_bans_usage_a_show_and_rewind_files_open_whole() {
    for release in releases_that_stored() {
        let stored: Value = serde_json::from_str(&fixture(&release, "stored.json")).unwrap();
        // Nothing has expired for a node that starts when the released one stopped.
        let clock = Clock::off_by(&format!("{:+}", stored["time"].as_i64().unwrap() - unix_seconds() as i64));
        let data = tempfile::tempdir().unwrap();
        copy_folder(&release.join("folder"), data.path());
        let node = Node::start(&[&clock.variables()[..], &[("WEIR_DATA_DIR", data.path().to_str().unwrap())]].concat());
        for list in LISTS {
            let [released, today] = [stored["lists"][list].as_array().unwrap(), &node.items(list)];
            assert!(!released.is_empty() && released.len() == today.len(), "{list}: {today:?}");
            for (released, today) in released.iter().zip(today) {
                for (field, value) in released.as_object().unwrap() {
                    assert_eq!(&today[field], value, "{field} of {list}");
                }
            }
        }
        assert_eq!(node.get(&signed("/hls/banned/index.m3u8", "banned")).status, 403);
        expect_show(&node, &release, 2);

        // The newest segment is never served from storage, since it may not be whole.
        let (_, paths) = stored["rewound"].as_array().unwrap().split_last().unwrap();
        let fetch = |path: &Value| node.get(&signed(path.as_str().unwrap(), "rewound")).bytes;
        let rewound = Decoded::of(&Vec::from_iter(paths.iter().flat_map(fetch)));
        assert!(rewound.pictures == Decoded::of_file(&release.join("source.flv")).pictures[..100]);
    }
}

#[test]
fn a_spool_reaches_the_bucket_and_its_show_plays_whole() {
    for release in releases_that_stored() {
        let bucket = S3::start();
        let data = tempfile::tempdir().unwrap();
        copy_folder(&release.join("spool"), &data.path().join(".spool"));
        let node =
            Node::start(&[&bucket.variables()[..], &[("WEIR_DATA_DIR", data.path().to_str().unwrap())]].concat());
        eventually("the uploads", || node.metric("spool_bytes") == 0);
        expect_show(&Node::start(&bucket.variables()), &release, 1);
    }
}
