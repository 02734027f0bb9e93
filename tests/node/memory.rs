//! Requests whose cost could escape the memory budget, or fall on others.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use weir_testkit::{ffmpeg::*, *};

const MIB: u64 = 1 << 20;

fn store(node: &Node, name: &str) -> fs::File {
    let path = node.data.path().join(name);
    fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::File::create(path)).unwrap()
}

/// Limit: A token that is passed on in a playlist
#[test]
fn a_long_playlist_gets_a_long_token_as_it_is_read() {
    let node = Node::start(&[("WEIR_PUBLIC_PLAY", "true")]);
    let playlist: String = (0..10_800).map(|number| format!("#EXTINF:2,\n{number}.ts\n")).collect();
    store(&node, "hls/a/1/2x2/vod-0.m3u8").write_all(playlist.as_bytes()).unwrap();
    let path = |token: &str| format!("/hls/a/1/2x2/vod-0.m3u8?tkn={token}");
    assert_eq!(node.get(&path("x")).body, playlist.replace(".ts\n", ".ts?tkn=x\n"));
    assert_eq!(node.get(&path(&"x".repeat(8192))).body, playlist);
    let before = node.process.peak_bytes();
    let mut socket = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
    write!(socket, "GET {} HTTP/1.1\r\nhost: a\r\n\r\n", path(&"x".repeat(8000))).unwrap();
    socket.read_exact(&mut vec![0; 1 << 20]).unwrap();
    assert!(node.process.peak_bytes() < before + 40 * MIB, "the answer has 82 MiB");
}

#[test]
fn a_stored_file_that_does_not_fit_is_not_read() {
    let node = Node::start(&[("WEIR_PUBLIC_PLAY", "true"), ("WEIR_MEMORY_BUDGET", "64MiB")]);
    store(&node, "hls/a/1/2x2/0.ts").set_len(120 * MIB).unwrap();
    let before = node.process.peak_bytes();
    assert_eq!(node.get("/hls/a/1/2x2/0.ts").status, 503);
    assert!(node.process.peak_bytes() < before + 60 * MIB);
}

#[test]
fn the_viewers_of_a_file_share_one_index_which_is_charged() {
    let node = Node::start(&[]);
    let source = clip("mp4", "-f lavfi -i color=size=16x16:rate=1000 -c:v libx264 -preset ultrafast -t 1");
    run(command()
        .args(["-stream_loop", "199", "-i"])
        .arg(source)
        .args(["-c", "copy"])
        .arg(node.data.path().join("film.mp4")));
    let first = node.watch("film.mp4", "");
    eventually("the index to be charged", || node.metric("buffer_bytes") > 4 * MIB);
    let with_one = node.metric("buffer_bytes");
    let others = [(); 8].map(|()| node.watch("film.mp4", ""));
    eventually("the viewers", || node.metric("viewers") == 9);
    assert!(node.metric("buffer_bytes") < 2 * with_one);
    drop((first, others));
    eventually("the index to go", || node.metric("buffer_bytes") == 0);
}

#[test]
fn heavy_publishers_leave_a_light_streams_buffer_whole() {
    let node = Node::start(&[("WEIR_MEMORY_BUDGET", "32MiB")]);
    let mut light = node.push("light");
    (0..10).for_each(|number| light.put(number));
    node.pull("light").expect_fragments(0..10);
    let mut heavy = ["one", "two"].map(|name| (node.push(name), node.pull(name)));
    for number in 0..10 {
        for (publisher, viewer) in &mut heavy {
            publisher.put_bytes(&numbered(number, 3 << 20));
            assert_eq!(viewer.take(), number);
        }
    }
    node.pull("light").expect_fragments(0..10);
}

/// Limit: Searches of all nodes for a file that none has
#[test]
fn requests_for_missing_files_are_not_all_passed_to_every_node() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[("WEIR_PUBLIC_PLAY", "true")]);
    store(&b, "hls/a/1/2x2/0.ts").write_all(b"data").unwrap();
    eventually("the file", || a.get("/hls/a/1/2x2/0.ts").status == 200);
    let is_refused = |thread| (0..500).any(|number| a.get(&format!("/hls/a/{thread}-{number}/2x2/0.ts")).status == 503);
    let refusals = std::thread::scope(|scope| {
        [0, 1, 2, 3].map(|thread| scope.spawn(move || is_refused(thread))).map(|thread| thread.join().unwrap())
    });
    assert!(refusals.contains(&true));
    assert_eq!(a.get("/hls/a/1/2x2/0.ts").body, "data");
}

/// Limit: Streams whose audio is being converted
#[test]
fn a_conversion_past_the_limit_is_refused_with_its_reason() {
    let node = Node::start(&[("WEIR_MAX_CONVERTERS", "1")]);
    let arguments = "-f lavfi -i testsrc2=size=64x36 -f lavfi -i sine -c:v libx264 -g 25 -c:a libopus -t 10 -live 1";
    let file = fs::read(clip("mkv", arguments)).unwrap();
    let _publishers = ["one", "two"].map(|name| {
        let mut publisher = node.publish(&format!("{name}.mkv"));
        publisher.send(&file);
        publisher
    });
    let mut first = node.pull("one");
    first.take_bytes();
    let mut second = node.pull("two");
    eventually("the refusal", || node.process.output().contains("as many streams as it may"));
    assert!(!matches!(second.hear(), Heard::Fragment(_) | Heard::Nothing));
}

#[test]
fn aac_plays_without_a_converter_on_the_faces_that_carry_it() {
    let node = Node::start(&[("WEIR_MAX_CONVERTERS", "0")]);
    let mut publisher = node.publish("a.mkv");
    publisher.send(&fs::read(clip("mkv", &format!("{SOURCES} {USUAL} -t 10 -live 1"))).unwrap());
    assert_eq!(Decoded::of(&node.pull("a").take_bytes()).codecs, ["h264", "aac"]);
    let variant = node.playlist_at(&format!("/hls/a/master.m3u8?tkn={}", token(SECRET, "PULL", "a"))).paths.remove(0);
    assert_eq!(Decoded::of(&node.playlist_at(&variant).download(&[&node])).codecs, ["h264", "aac"]);
    let url = node.rtmp_play_url("a");
    run(ffmpeg::command()
        .args(["-analyzeduration", "1", "-i", &url])
        .args("-map 0:a -frames:a 1 -f null -".split(' ')));
}

#[test]
fn a_converter_that_hangs_is_not_reported_as_a_missing_stream() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("ffmpeg");
    run(std::process::Command::new("sh")
        .args(["-c", "printf '#!/bin/sh\\nexec sleep 60\\n' >$0; chmod +x $0"])
        .arg(&program));
    let node = Node::start(&[("WEIR_FFMPEG", program.to_str().unwrap())]);
    let mut publisher = node.publish("a.mkv");
    publisher.send(&fs::read(clip("mkv", "-f lavfi -i sine -c:a mp3 -t 2 -live 1")).unwrap());
    eventually("the stream", || node.items("streams").iter().any(|stream| stream["shape"].is_string()));
    let bearer = format!("Bearer {}", token(SECRET, "PULL", "a"));
    let headers = [("authorization", &bearer[..]), ("content-type", "application/sdp")];
    assert_eq!(send("POST", node.port, "/whep/a", &headers, OFFER).status, 503);
}

/// Limit: Resident memory
#[test]
fn clients_that_stop_reading_on_every_face_leave_a_node_within_its_stated_memory() {
    const CLIENTS: u64 = 40;
    let node = Node::start(&[("WEIR_PUBLIC_PLAY", "true"), ("WEIR_MEMORY_BUDGET", "128MiB")]);
    let noise = "-f lavfi -i nullsrc=size=1280x720:rate=5,noise=alls=99:allf=t+u -c:v libx264 -preset ultrafast";
    let media = fs::read(clip("mkv", &format!("{noise} -qp 20 -g 5 -t 3 -live 1"))).unwrap();
    assert!(media.len() as u64 > 9 * MIB);
    let mut publisher = node.publish("a.mkv");
    media.chunks(1 << 20).for_each(|chunk| publisher.send(chunk));
    let segment = node.playlist("a").paths[0].clone();
    let upgrade = "upgrade: websocket\r\nconnection: upgrade\r\nsec-websocket-version: 13\r\nsec-websocket-key: a\r\n";
    // A long head keeps the request off the path that uses `sendfile`.
    let padding = format!("x-padding: {}\r\n", "x".repeat(5000));
    let requests = [(&segment[..], ""), (&segment, &padding), ("/a.ts", ""), ("/a.flv", ""), ("/a.mp4", upgrade)];
    let _stalled: Vec<_> = (0..CLIENTS)
        .flat_map(|_| requests)
        .map(|(path, headers)| {
            let mut socket = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
            socket.write_all(format!("GET {path} HTTP/1.1\r\nhost: a\r\n{headers}\r\n").as_bytes()).unwrap();
            socket.read_exact(&mut [0; 12]).unwrap();
            socket
        })
        .collect();
    let stated = (128 + 96) * MIB + CLIENTS * requests.len() as u64 * MIB / 4;
    assert!(node.process.peak_bytes() < stated, "{} MiB", node.process.peak_bytes() / MIB);
}
