//! MPEG-TS over UDP and RTP, and SRT with the node as the listener.

use std::{env, net::UdpSocket, process::Command};

use serde_json::json;

use super::*;

fn mirrored() -> PathBuf {
    clip("mp4", &format!("{SOURCES} -t 60 -vf hflip {USUAL}"))
}

/// Program 3 is the source, and program 7 its mirror image.
fn send_two_programs(url: &str) -> Process {
    let mut command = command();
    for file in [source(), mirrored()] {
        command.args("-re -stream_loop -1 -i".split(' ')).arg(file);
    }
    let output = "-map 0 -map 1 -c copy -program program_num=3:st=0:st=1 -program program_num=7:st=2:st=3 -f mpegts";
    Process::spawn(command.args(output.split(' ')).arg(url))
}

#[track_caller]
fn expect_streams(node: &Node, streams: &[&str], file: &Path) {
    eventually("media", || streams.iter().all(|stream| has_media(node, stream)));
    expect_at(streams.iter().map(|stream| http_url(node, "{}.ts", stream)), &frame_hashes(file, "v"));
}

/// ffmpeg takes the port after this one for RTCP.
fn rtp_port() -> u16 {
    let mut pairs = std::iter::repeat_with(|| [free_port(), free_port()]);
    pairs.find(|[first, second]| *second == first + 1).unwrap()[0]
}

#[test]
fn udp_and_rtp_come_in_with_a_choice_of_program_and_outlast_their_senders() {
    let node = Node::start(&[]);
    let [udp, second, missing, junk] = [(); 4].map(|()| format!("udp://127.0.0.1:{}", free_port()));
    let rtp = format!("rtp://127.0.0.1:{}", rtp_port());
    let sources = [
        ("udp", udp.clone()),
        ("rtp", rtp.clone()),
        ("second", format!("{second}?program=7")),
        ("missing", format!("{missing}?program=4")),
        ("junk", junk.clone()),
    ];
    sources.iter().for_each(|(name, url)| node.put_rule(name, json!({"match": name, "source": url})));
    await_jobs(&node, "pull", "listening", sources.len());
    assert!(node.items("streams").is_empty());
    node.put_rule("taken", json!({"match": "taken", "source": format!("udp://127.0.0.1:{}", node.srt_port)}));
    let send = || [send_two_programs(&udp), publish(&source(), &format!("-f rtp_mpegts {rtp}"))];
    let senders = send();
    let _others = [&second, &missing].map(|url| send_two_programs(url));
    expect_streams(&node, &["udp", "rtp"], &source());
    expect_streams(&node, &["second"], &mirrored());
    assert!(node.api("streams/udp")["left_out"].to_string().contains("program 7 is left out"));

    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    (0..8).for_each(|_| _ = socket.send_to(&[b'x'; 1000], &junk["udp://".len()..]).unwrap());
    await_error(&node, "junk", "not MPEG-TS");
    await_error(&node, "missing", "no program 4, only [3, 7]");
    await_error(&node, "taken", "cannot listen");

    let mut viewers = ["udp", "rtp"].map(|stream| Viewer::start(&http_url(&node, "{}.ts", stream)));
    let pictures = frame_hashes(&source(), "v");
    viewers.iter_mut().for_each(|viewer| viewer.expect_more_of(&pictures));
    drop(senders);
    let _senders =
        [publish(&mirrored(), &format!("-f mpegts {udp}")), publish(&mirrored(), &format!("-f rtp_mpegts {rtp}"))];
    expect_streams(&node, &["udp", "rtp"], &mirrored());
}

#[test]
fn udp_rtp_and_an_srt_listener_are_destinations_that_ffmpeg_plays() {
    let node = Node::start(&[]);
    let udp = format!("udp://127.0.0.1:{}", free_port());
    let rtp = format!("rtp://127.0.0.1:{}", rtp_port());
    let srt = format!("srt://127.0.0.1:{}?passphrase={HIDDEN}-phrase", free_port());
    std::fs::copy(source(), node.data.path().join("film.mp4")).unwrap();
    let destinations = [udp.clone(), rtp.clone(), format!("{srt}&mode=listener&pbkeylen=32")];
    node.put_rule("out", json!({"match": "one", "source": "film.mp4", "restream": destinations}));
    await_jobs(&node, "restream", "connected", 2);
    await_jobs(&node, "restream", "listening", 1);
    let pictures = frame_hashes(&source(), "v");
    // ffmpeg learns the picture's size only from a keyframe.
    for url in [udp, rtp] {
        Viewer::start_after(&url, 3_000_000).expect_more_of(&pictures);
    }
    for _ in 0..2 {
        expect_at([srt.clone()], &pictures);
        await_jobs(&node, "restream", "listening", 1);
    }
    expect_no_secrets(&node);
}

#[test]
fn a_listener_on_each_node_takes_an_srt_caller_without_a_stream_id_and_says_whom_it_refuses() {
    let redis = Redis::start();
    let [mut a] = Node::cluster(&redis, &[]);
    let [open, named] = [(); 2].map(|()| format!("srt://127.0.0.1:{}?passphrase={HIDDEN}-phrase", free_port()));
    a.put_rule("open", json!({"match": "sport/final", "source": format!("{open}&mode=listener&pbkeylen=32")}));
    a.put_rule("named", json!({"match": "named", "source": format!("{named}&mode=listener&streamid={HIDDEN}")}));
    await_jobs(&a, "pull", "listening", 2);
    let call = |url: &str| publish(&source(), &format!("-f mpegts {url}"));
    for (stream, url, reason) in [
        ("sport/final", open.replace("-phrase", "-guess"), "passphrase is wrong"),
        ("named", named.clone(), "stream id"),
    ] {
        let _caller = call(&url);
        await_error(&a, stream, reason);
    }
    // This node is the caller here, and libsrt would give in to the listener's length.
    std::fs::copy(source(), a.data.path().join("film.mp4")).unwrap();
    a.put_rule("weak", json!({"match": "weak", "source": "film.mp4", "restream": format!("{open}&pbkeylen=24")}));
    await_error(&a, "weak", "pbkeylen");
    assert_eq!(a.admin("DELETE", "/api/v1/rules/weak").status, 204);
    let callers = [call(&open), call(&format!("{named}&streamid={HIDDEN}"))];
    expect_streams(&a, &["sport/final", "named"], &source());
    expect_no_secrets(&a);

    // On one machine, the second node gets the ports when the first has gone.
    let [b] = Node::cluster(&redis, &[]);
    await_error(&b, "named", "cannot listen");
    drop(callers);
    a.process.kill();
    await_jobs(&b, "pull", "listening", 2);
    let _caller = call(&open);
    expect_streams(&b, &["sport/final"], &source());
}

#[test]
fn multicast_comes_in_and_goes_out_in_a_network_of_its_own() {
    if env::var_os("IN_TEST_NETWORK").is_none() {
        let script = r#"ip link set lo up multicast on && ip route add 224.0.0.0/4 dev lo src 127.0.0.1 && exec "$@""#;
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net", "sh", "-c", script, "sh"]).arg(env::current_exe().unwrap());
        let test = std::thread::current().name().unwrap().to_owned();
        let output = command.args(["--exact", &test]).env("IN_TEST_NETWORK", "1").output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        return assert!(said.contains("ok. 1 passed"), "{said}");
    }
    let node = Node::start(&[]);
    let group = "udp://239.1.1.1:5000";
    let out = ["udp://239.1.1.2:5000?ttl=1", "rtp://239.1.1.3:5002?localaddr=127.0.0.1"];
    node.put_rule("first", json!({"match": "first", "source": group, "restream": out}));
    node.put_rule("second", json!({"match": "second", "source": format!("{group}?program=7&sources=127.0.0.1")}));
    node.put_rule("other", json!({"match": "other", "source": format!("{group}?sources=127.0.0.2")}));
    node.put_rule("lost", json!({"match": "lost", "source": format!("{group}?localaddr=192.0.2.9")}));
    let _sender = send_two_programs(group);
    expect_streams(&node, &["first"], &source());
    expect_streams(&node, &["second"], &mirrored());
    for url in out {
        Viewer::start_after(url, 3_000_000).expect_more_of(&frame_hashes(&source(), "v"));
    }
    assert!(!has_media(&node, "other"));
    await_error(&node, "lost", "cannot join the group");
}
