//! Who counts as a viewer, and which bytes are billed as what.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::{Value, json};
use weir_testkit::{ffmpeg::*, *};

use super::live;

fn line(node: &Node, stream: &str, face: &str) -> Value {
    let lines = node.items(&format!("usage?stream={stream}&by=face"));
    lines.into_iter().find(|line| line["face"] == face).unwrap_or_default()
}

/// Returns once the node has written its usage down again.
fn await_bill(node: &Node) {
    let stream = fastrand::u64(..).to_string();
    node.push(&stream).put(0);
    eventually("the next bill", || !line(node, &stream, "fragments").is_null());
}

#[test]
fn an_edge_is_a_relay_and_a_viewer_cannot_pass_for_one() {
    let origin = Node::start(&[]);
    let edge = Node::start(&[("WEIR_RELAY_UPSTREAM", &origin.url())]);
    let mut publishers = ["a", "b"].map(|stream| origin.push(stream));
    let mut viewers = [edge.pull("a"), origin.connect().begin("PULL", "b", "&edge=0123456789abcdef")];
    publishers.iter_mut().for_each(|publisher| publisher.put(0));
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([0]));
    await_bill(&origin);
    let [relayed, watched] = ["a", "b"].map(|stream| line(&origin, stream, "fragments"));
    assert!(relayed["relay_bytes"].as_u64() > Some(10_000) && relayed["sent_bytes"] == 0, "{relayed}");
    assert!(relayed["viewer_seconds"] == 0.0 && relayed["peak_viewers"] == 0, "{relayed}");
    assert!(watched["sent_bytes"].as_u64() > Some(10_000) && watched["relay_bytes"] == 0, "{watched}");
}

#[test]
fn what_rules_pull_and_restream_is_billed() {
    let [node, destination] = [(); 2].map(|()| Node::start(&[]));
    fs::copy(clip("mkv", &format!("{SOURCES} {USUAL} -t 3")), node.data.path().join("film.mkv")).unwrap();
    let restream = destination.rtmp_url("copy");
    node.put_rule("a", json!({"match": "a", "source": "film.mkv", "restream": restream}));
    eventually("the restream", || line(&destination, "copy", "rtmp")["received_bytes"].as_u64() > Some(60_000));
    assert_eq!(node.admin("DELETE", "/api/v1/rules/a").status, 204);
    eventually("its end", || node.items("jobs").is_empty());
    [&node, &destination].into_iter().for_each(await_bill);
    let got = line(&destination, "copy", "rtmp")["received_bytes"].as_f64().unwrap();
    let sent = line(&node, "a", "restream")["sent_bytes"].as_f64().unwrap();
    assert!((got..1.2 * got).contains(&sent), "{sent} billed, {got} of media received");
    let pulled = line(&node, "a", "pull")["received_bytes"].as_u64();
    assert_eq!(pulled, Some(node.metric(r#"received_bytes_total{from="publisher"}"#) - 10_000));
}

#[test]
fn a_webrtc_client_is_a_viewer_only_while_it_plays() {
    let node = Node::start(&[]);
    let viewers = || (node.metric("viewers"), node.items("nodes")[0]["load"]["viewers"].as_u64().unwrap());
    let mut signaling = Signaling::connect(&node);
    signaling.ask("PLAY", "1", "a");
    signaling.expect(&["OK", "STANDBY"], "1");
    assert_eq!(viewers(), (0, 0));

    let publisher = live(&node, "a");
    let _peer = rtc::answer(&mut signaling, "1");
    eventually("the viewer", || {
        viewers() == (1, 1) && line(&node, "a", "signaling")["viewer_seconds"].as_f64() > Some(0.0)
    });
    publisher.finish();
    while !signaling.hear().starts_with("STANDBY") {}
    await_bill(&node);
    let billed = line(&node, "a", "signaling");
    await_bill(&node);
    assert_eq!((viewers(), line(&node, "a", "signaling")), ((0, 0), billed));
}

#[test]
fn a_download_that_is_broken_off_is_billed_as_far_as_it_got() {
    const SIZE: u64 = 24 << 20;
    let node = Node::start(&[]);
    let folder = node.data.path().join("hls/a/id/2x2-1");
    fs::create_dir_all(&folder).and_then(|()| fs::File::create(folder.join("0.ts"))?.set_len(SIZE)).unwrap();
    let mut publisher = node.push("a");
    for number in 0..3 {
        publisher.put_bytes(&numbered(number, SIZE as usize));
    }
    let stored = format!("/hls/a/id/2x2-1/0.ts?tkn={}", token(SECRET, "PULL", "a"));
    for (face, path) in [("files", stored), ("hls", node.playlist("a").paths.remove(0))] {
        let mut socket = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
        socket.write_all(format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n").as_bytes()).unwrap();
        socket.read_exact(&mut vec![0; 100_000]).unwrap();
        drop(socket);
        let billed = || line(&node, "a", face)["sent_bytes"].as_u64();
        eventually("the bill", || billed() > Some(99_000));
        assert!(billed() < Some(SIZE / 3), "{face}: {:?}", billed());
    }
}

#[test]
fn the_viewers_of_a_rendition_are_its_channels_too() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let rendition = "hls/show/id/2x2-1/live.m3u8";
    let _publishers = ["show", rendition].map(|stream| a.push(stream));
    let _viewers = [a.pull("show"), a.pull(rendition), b.pull(rendition)];
    eventually("all three", || [&a, &b].iter().all(|node| node.api("streams/show")["viewers"] == 3));
    assert_eq!(b.items("sessions?stream=show&role=viewer").len(), 3);
}
