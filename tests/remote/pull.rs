//! Sources that a node fetches.

use std::fs;

use serde_json::json;

use super::{servers::*, *};

fn ts_urls<'a>(node: &'a Node, streams: &'a [&str]) -> impl Iterator<Item = String> {
    streams.iter().map(|stream| http_url(node, "{}.ts", stream))
}

#[test]
fn each_kind_is_pulled_through_a_restart_of_its_server_and_the_death_of_its_node() {
    let pictures = frame_hashes(&source(), "v");
    let mut mediamtx = MediaMtx::start();
    let mut nginx = Nginx::start();
    let outputs = [format!("rtmp://127.0.0.1:{}/live/cam", mediamtx.rtmp), nginx.rtmp_url(HIDDEN)];
    let feed = || outputs.each_ref().map(|url| publish(&source(), &format!("-f flv {url}")));
    let feeds = feed();
    let redis = Redis::start();
    let authority = mediamtx.certificate.authority_file.clone();
    let start_node = || {
        let [node] = Node::cluster(&redis, &[("SSL_CERT_FILE", &authority), ("WEIR_LOG_LEVEL", "debug")]);
        fs::copy(source(), node.data.path().join("loop.mp4")).unwrap();
        node
    };
    let mut a = start_node();
    let schemes = ["rtsp", "rtsp+udp", "rtmp", "rtmps", "srt", "http"];
    let others =
        [nginx.rtmp_url(HIDDEN), format!("http://127.0.0.1:{}/hls/{HIDDEN}.m3u8", nginx.http), "loop.mp4".into()];
    let streams = ["tcp", "udp", "rtmp", "rtmps", "srt", "hls-mp4", "nginx-rtmp", "hls-ts", "file"];
    for (stream, url) in
        streams.iter().zip(schemes.map(|scheme| mediamtx.read_url(scheme, "live/cam")).iter().chain(&others))
    {
        a.put_rule(stream, json!({"match": stream, "source": url}));
    }
    let expect_all = |owner: &Node, edge: &Node| {
        await_jobs(owner, "pull", "connected", streams.len());
        eventually("every stream", || streams.iter().all(|stream| has_media(owner, stream)));
        expect_at(ts_urls(edge, &streams), &pictures);
        expect_no_secrets(owner);
    };
    expect_all(&a, &a);
    assert!(a.process.children().is_empty());
    let b = start_node();

    drop(feeds);
    mediamtx.server.process.kill();
    nginx.server.process.kill();
    await_jobs(&a, "pull", "connected", 1);
    assert_eq!(jobs(&b, "pull").iter().filter(|job| job["stream"] != "file").count(), 8);
    assert!(jobs(&a, "pull").iter().all(|job| job["stream"] == "file" || job["last_error"].is_string()));
    mediamtx.server.start_again();
    nginx.server.start_again();
    let _feeds = feed();
    expect_all(&a, &b);

    a.process.kill();
    expect_all(&b, &b);
}

#[test]
fn a_camera_with_h265_and_g711_is_read_without_ffmpeg_and_a_wrong_password_is_named() {
    let codecs =
        "-c:v libx265 -preset ultrafast -x265-params keyint=25:open-gop=0:log-level=error -ar 8000 -c:a pcm_alaw";
    let file = clip("mkv", &format!("{SOURCES} -t 30 {codecs}"));
    let mediamtx = MediaMtx::start();
    let _camera = publish(&file, &format!("-f rtsp -rtsp_transport tcp rtsp://127.0.0.1:{}/cam", mediamtx.rtsp));
    let node = Node::start(&[]);
    let url = mediamtx.read_url("rtsp", "cam");
    node.put_rule("cam", json!({"match": "cam", "source": url}));
    node.put_rule("wrong", json!({"match": "wrong", "source": url.replace("%401", "")}));
    await_jobs(&node, "pull", "connected", 1);
    eventually("media", || has_media(&node, "cam"));
    assert!(node.process.children().is_empty());
    expect_at(ts_urls(&node, &["cam"]), &frame_hashes(&file, "v"));
    let sound = node.data.path().join("sound.wav");
    run(command().args(["-analyzeduration", "500000", "-i", &http_url(&node, "{}.ts", "cam"), "-t", "2"]).arg(&sound));
    Decoded::of_file(&sound).expect_tone(1.0);
    eventually("the refusal", || jobs(&node, "pull").iter().any(|job| job["last_error"].to_string().contains("401")));
    expect_no_secrets(&node);

    assert_eq!(node.admin("DELETE", "/api/v1/rules/cam").status, 204);
    eventually("the stream to end with its rule", || node.items("streams").is_empty());
}

#[test]
fn the_first_viewer_on_each_face_starts_an_on_demand_source_and_the_last_stops_it() {
    // Without B-frames, which WebRTC leaves out.
    let file = clip("mp4", &format!("{SOURCES} -t 60 {USUAL} -bf 0"));
    let pictures = frame_hashes(&file, "v");
    let camera = Node::start(&[]);
    let _publisher = publish(&file, &format!("-f flv {}", camera.rtmp_url("cam")));
    eventually("the camera", || has_media(&camera, "cam"));
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[("WEIR_SOURCE_IDLE", "1s"), ("WEIR_HLS_TARGET_DURATION", "1s")]);
    let streams = ["rtmp", "srt", "http", "fragments", "frames", "whep", "index", "master", "llhls"];
    for stream in streams {
        a.put_rule(stream, json!({"match": stream, "source": camera.rtmp_play_url("cam"), "on_demand": true}));
    }
    // Jobs that read a stream do not keep it going.
    a.put_rule("jobs", json!({"match": "htt*", "record": true, "restream": camera.rtmp_url("copy")}));
    eventually("the rules", || b.items("rules").len() == streams.len() + 1);
    let pulling = || camera.items("sessions").iter().filter(|session| session["role"] == "viewer").count();
    assert_eq!((pulling(), a.items("streams").len()), (0, 0));

    expect_at([b.rtmp_play_url("rtmp"), b.srt_url("read", "srt"), http_url(&b, "{}.flv", "http")], &pictures);
    let expect_pictures = |media: Vec<u8>| {
        let decoded = Decoded::of(&media).pictures;
        assert!(decoded.len() >= 10 && decoded.iter().all(|picture| pictures.contains(picture)));
    };
    expect_pictures(b.pull("fragments").take_bytes());
    expect_pictures(rtc::watch(b.port, "whep", 25).0.to_matroska());
    let mut viewer = b.watch("frames.mp4", "");
    let first = viewer.ask(json!({"type": "play"}), "on_time")["data"]["current"].as_u64().unwrap();
    viewer.until_that(|message| message["data"]["current"].as_u64() > Some(first + 1000));
    expect_pictures(viewer.binaries.concat());
    drop(viewer);
    within(2 * PATIENCE, "every source to be let go", || pulling() == 0 && a.items("streams").is_empty());

    let playlists = ["index", "master", "llhls"].map(|stream| http_url(&b, "hls/{}/{}.m3u8", stream));
    expect_at(playlists, &pictures);
    // A second node's viewer shares the one connection.
    expect_at(ts_urls(&a, &["index"]), &pictures);
    assert_eq!(pulling(), 3);
}

/// Limit: Redirects of a pulled playlist
#[test]
fn a_playlist_may_be_moved_and_encrypted_but_cannot_name_a_local_file_or_redirect_for_ever() {
    let nginx = Nginx::start();
    let folder = nginx.server.folder.path();
    for (name, options) in [
        ("sealed", "-hls_enc 1 -hls_enc_key sixteen-bytes-ok"),
        ("ranges", "-hls_flags single_file -hls_segment_type fmp4"),
    ] {
        let folder = folder.join(name);
        fs::create_dir(&folder).unwrap();
        let output = format!("-t 3 -c copy -hls_time 1 -hls_playlist_type vod {options} index.m3u8");
        run(command().current_dir(folder).arg("-i").arg(source()).args(output.split(' ')));
    }
    let local = clip("ts", &format!("-i {} -t 2 -c copy", source().display()));
    let playlist = format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\nfile://{}\n", local.display());
    fs::write(folder.join("file.m3u8"), playlist).unwrap();
    let node = Node::start(&[]);
    let refusals = [
        ("loop", "redirects more than 5"),
        ("local", "neither http nor https"),
        ("file.m3u8", "neither http nor https"),
        ("missing", "status 404"),
        ("nginx.conf", "not give an HLS playlist"),
    ];
    let good = ["moved", "ranges/index.m3u8"];
    for (index, path) in refusals.map(|(path, _)| path).into_iter().chain(good).enumerate() {
        let url = format!("http://127.0.0.1:{}/{path}?key={HIDDEN}", nginx.http);
        node.put_rule(&index.to_string(), json!({"match": path, "source": url}));
    }
    for (stream, reason) in refusals {
        let has_failed = |job: &Value| job["stream"] == stream && job["last_error"].to_string().contains(reason);
        eventually(reason, || jobs(&node, "pull").iter().any(has_failed));
        assert!(!has_media(&node, stream));
    }
    for stream in good {
        eventually("media", || has_media(&node, stream));
        expect_at([http_url(&node, "{}.flv", stream)], &frame_hashes(&source(), "v"));
    }
    expect_no_secrets(&node);
}
