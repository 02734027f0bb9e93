//! A recording with previews, as the release's encoder stored it.

use std::{fs, path::Path};

use weir_testkit::{ffmpeg::*, *};

use super::{Version, copy_folder, fixture, releases};

const PICTURES: usize = 75;

/// Stores the data folder in `data/`, and the files that the application was told of in `recording.txt`.
pub fn make(version: &Version, release: &Path) {
    let application = Application::start("x-resolutions: ORIGINAL\r\nx-record: true\r\nx-previews: 64x36, 2\r\n");
    let node = version.start(&[&application.variables()[..], &[("WEIR_ENCODER_CAPACITY", "1")]].concat());
    eventually("the encoder", || node.metric("encoders") == 1);
    let source = clip("flv", &format!("{SOURCES} {USUAL} -s 96x54 -b:v 16k -b:a 16k -t 3"));
    let url = format!("rtmp://127.0.0.1:{}/one/good", node.rtmp_port);
    run(command().args(["-re", "-i"]).arg(source).args(["-c", "copy", "-f", "flv", &url]));
    application.expect(1, "stream-closed");

    copy_folder(node.data.path(), &release.join("data"));
    let files = ["HLS-VOD", "IMG-PREVIEW"].map(|kind| format!("{}\n", application.expect(1, kind)[0]["x-index-file"]));
    fs::write(release.join("recording.txt"), files.concat()).unwrap();
}

#[test]
fn it_plays_whole_as_hls_and_as_mp4_and_its_previews_show() {
    releases().iter().for_each(|release| expect_whole(release));
}

fn expect_whole(release: &Path) {
    let folder = release.join("data");
    let node = Node::start(&[]);
    copy_folder(&folder, node.data.path());
    let files = fixture(release, "recording.txt");
    let (playlist, previews) = files.trim().split_once('\n').unwrap();
    let signed = |file: &str| format!("/{file}?tkn={}", token(SECRET, "PULL", "one"));
    let stored = Decoded::of(&{
        let whole = tempfile::NamedTempFile::new().unwrap();
        run(command().arg("-i").arg(folder.join(playlist)).args(["-c", "copy", "-f", "mpegts"]).arg(whole.path()));
        fs::read(whole).unwrap()
    });
    assert_eq!(stored.pictures.len(), PICTURES);

    let mut viewer = node.watch(&format!("{playlist}.mp4"), "").play_all();
    viewer.until("on_stop");
    let [listed] = node.items("recordings?stream=one").try_into().unwrap();
    assert!(listed["finished"] == true && (listed["duration"].as_f64().unwrap() - 3.0).abs() < 0.2, "{listed}");
    let [hls, mp4] = ["hls_path", "mp4_path"].map(|path| signed(&listed[path].as_str().unwrap()[1..]));
    let [direct, by_api] = [signed(playlist), hls].map(|path| node.playlist_at(&path).download(&[&node]));
    assert!(direct == by_api);
    for media in [direct, viewer.binaries.concat(), node.get(&mp4).bytes] {
        let played = Decoded::of(&media);
        assert_eq!(played.pictures, stored.pictures);
        played.expect_tone(2.5);
    }
    assert!(node.get(&signed(previews)).json()["count"].as_u64() >= Some(2));
    assert_eq!(Decoded::of(&node.get(&signed(&previews.replace("index.json", "1.jpg"))).bytes).codecs, ["mjpeg"]);
}
