//! Streams that a node pushes to other servers.

use std::net::TcpListener;

use serde_json::json;

use super::{servers::*, *};

#[test]
fn each_kind_of_destination_is_fed_through_reconnections_a_restart_and_the_death_of_its_node() {
    let pictures = frame_hashes(&source(), "v");
    let mut mediamtx = MediaMtx::start();
    let mut nginx = Nginx::start();
    let redis = Redis::start();
    let variables = [("SSL_CERT_FILE", &*mediamtx.certificate.authority_file), ("WEIR_GRACE", "15s")];
    let [mut a, b] = Node::cluster(&redis, &variables);
    let destinations = [
        format!("rtmp://127.0.0.1:{}/plain?key={HIDDEN}", mediamtx.rtmp),
        format!("rtmps://localhost:{}/live/secure?key={HIDDEN}", mediamtx.rtmps),
        format!("srt://127.0.0.1:{}?streamid=publish:srt&passphrase={HIDDEN}-to-publish", mediamtx.srt),
        nginx.rtmp_url(HIDDEN),
    ];
    let mut outputs = ["plain", "live/secure", "srt"].map(|path| mediamtx.read_url("rtsp", path)).to_vec();
    outputs.push(nginx.rtmp_url(HIDDEN));
    let watch = |owner: &Node| {
        await_jobs(owner, "restream", "connected", 4);
        let start = |url: &String| {
            // MediaMTX lists a stream a moment after it has accepted it.
            let mut viewer = Viewer::start(url);
            eventually("the destination to list the stream", || {
                if !viewer.process.is_running() {
                    viewer = Viewer::start(url);
                }
                !viewer.pictures().is_empty()
            });
            viewer
        };
        let mut viewers: Vec<_> = outputs.iter().map(start).collect();
        viewers.iter_mut().for_each(|viewer| viewer.expect_more_of(&pictures));
        expect_no_secrets(owner);
        viewers
    };
    a.put_rule("out", json!({"match": "o*", "restream": destinations}));
    let stream_on = |node: &Node| publish(&source(), &format!("-f flv {}", node.rtmp_url("one")));
    let mut streamer = stream_on(&a);
    let mut viewers = watch(&a);

    // The streamer crashes, and then stops on purpose. Each destination would end its viewer if it saw that.
    for (signal, node) in [(Signal::KILL, &a), (Signal::INT, &b)] {
        streamer.signal(signal);
        streamer.exit_within(PATIENCE);
        eventually("the streamer to be gone", || !has_media(&a, "one") && a.items("channels").is_empty());
        streamer = stream_on(node);
        eventually("the streamer to be back", || has_media(node, "one"));
        viewers.iter_mut().for_each(|viewer| viewer.expect_more_of(&pictures));
    }
    assert!(jobs(&a, "restream").iter().all(|job| job["last_error"].is_null()));
    drop(viewers);

    mediamtx.server.process.kill();
    nginx.server.process.kill();
    await_jobs(&a, "restream", "connected", 0);
    mediamtx.server.start_again();
    nginx.server.start_again();
    watch(&a);

    a.process.kill();
    watch(&b);
}

/// Limit: A destination that takes nothing
#[test]
fn destinations_that_are_down_mute_frozen_or_refusing_say_so_and_hold_up_nothing() {
    // Noise, so that the buffers of a frozen destination's socket fill.
    let file = clip("mp4", &format!("{SOURCES} -t 4 -vf noise=alls=100:allf=t,scale=320:192 {USUAL} -qp 1"));
    let pictures = frame_hashes(&file, "v");
    let [node, other] = [(); 2].map(|()| Node::start(&[]));
    let frozen = Nginx::start();
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let failures = [
        (format!("rtmp://127.0.0.1:{}/live/{HIDDEN}", free_port()), "cannot connect"),
        (format!("srt://127.0.0.1:{}?streamid={HIDDEN}", free_port()), "no SRT listener answers"),
        (format!("rtmp://{}/live/{HIDDEN}", mute.local_addr().unwrap()), "did not accept the publish in time"),
        (format!("rtmp://127.0.0.1:{}/copy/{HIDDEN}", other.rtmp_port), "refused"),
        (format!("srt://127.0.0.1:{}?streamid=publish:copy:{HIDDEN}.a.b", other.srt_port), "reject code 1401"),
        (frozen.rtmp_url(HIDDEN), "stopped reading"),
    ];
    let mut urls: Vec<_> = failures.iter().map(|(url, _)| url.clone()).collect();
    urls.push(other.srt_url("publish", "copy"));
    node.put_rule("out", json!({"match": "one", "restream": urls}));
    let _streamer = publish(&file, &format!("-f flv {}", node.rtmp_url("one")));
    await_jobs(&node, "restream", "connected", 2);
    frozen.server.process.signal(Signal::STOP);
    for (url, reason) in &failures {
        let has_failed = |job: &Value| {
            url.starts_with(job["target"].as_str().unwrap()) && job["last_error"].to_string().contains(reason)
        };
        within(4 * PATIENCE, reason, || jobs(&node, "restream").iter().any(has_failed));
    }
    expect_at([http_url(&node, "{}.ts", "one"), http_url(&other, "{}.ts", "copy")], &pictures);
    assert_eq!(jobs(&node, "restream").iter().filter(|job| job["last_error"].is_null()).count(), 1);
    expect_no_secrets(&node);
}
