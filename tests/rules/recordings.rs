//! Making a recording, and every way to get at it.

use serde_json::json;
use weir_testkit::*;

use super::*;

fn cli(node: &Node, arguments: &[&str]) -> String {
    run(weir().args(arguments).args(["--url", &format!("http://127.0.0.1:{}", node.admin_port)]))
}

#[test]
fn it_plays_while_it_grows_and_then_downloads_in_ranges_and_pieces_from_any_node() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[LONG_BREAK]);
    a.put_rule("all", json!({"match": "*", "record": true}));
    let source = piece(0, 9);
    let expected = Decoded::of_file(&source).pictures;
    let publisher = feed(&a, "show", &source);
    let growing = await_duration(&b, "show", 7.9);
    let playlist = b.playlist_at(&signed(&growing, "hls_path"));
    assert!(growing["finished"] == false && playlist.text.contains("TYPE:EVENT") && !playlist.text.contains("ENDLIST"));
    assert_eq!(Decoded::of(&playlist.download(&[&a, &b])).pictures, expected[..200]);
    let id = growing["id"].as_str().unwrap();
    assert_eq!(b.admin("DELETE", &format!("/api/v1/recordings/{id}")).status, 409);
    publisher.finish();
    await_duration(&b, "show", 8.9);
    cli(&b, &["rules", "delete", "all"]);

    let recording = await_finished(&b, "show");
    let path = signed(&recording, "mp4_path");
    let whole = download(&b, &path);
    expect_show(&whole, &[source], 9);
    let length = whole.len();
    for (asked, range) in [
        ("0-9".into(), 0..10),
        ("5000-".into(), 5000..length),
        ("-70".into(), length - 70..length),
        (format!("900-{}", 2 * length), 900..length),
    ] {
        let part = request("GET", b.port, &path, &[("range", &format!("bytes={asked}"))]);
        assert_eq!(
            (part.status, &part.headers["content-range"]),
            (206, &format!("bytes {}-{}/{length}", range.start, range.end - 1))
        );
        assert!(part.bytes == whole[range]);
    }
    assert_eq!(request("GET", b.port, &path, &[("range", &format!("bytes={length}-"))]).status, 416);
    assert_eq!(request("GET", b.port, &path, &[("range", "bytes=5-"), ("if-range", "\"other\"")]).bytes.len(), length);
    let middle = Decoded::of(&download(&b, &format!("{path}&from=3&to=7"))).pictures;
    assert!(
        (98..=102).contains(&middle.len()) && expected[72..178].windows(middle.len()).any(|run| run == middle),
        "{}",
        middle.len()
    );
    let from_date = format!("{path}&from={}&to=2", recording["started_at"].as_str().unwrap());
    assert_eq!(Decoded::of(&download(&b, &from_date)).pictures[..45], expected[..45]);
    assert_eq!(["from=soon", "from=20", "from=5&to=4"].map(|query| b.get(&format!("{path}&{query}")).status), [400; 3]);
    let sought = run(command()
        .args(["-ss", "6", "-i", &format!("http://127.0.0.1:{}{path}", b.port)])
        .args("-an -frames:v 1 -f framemd5 -".split(' ')));
    assert!(expected[147..153].iter().any(|hash| sought.contains(hash)));

    let mut viewer = Transport::open(&b, &path).unwrap().play_all();
    viewer.until("on_stop");
    assert_eq!(Decoded::of(&viewer.binaries.concat()).pictures, expected);
    for path in [&path, &signed(&recording, "hls_path"), &playlist.paths[0]] {
        let wrong = format!("{}?tkn={}", path.split('?').next().unwrap(), token(SECRET, "PULL", "other"));
        assert_eq!(b.get(&wrong).status, 401);
    }
    let wrong = format!("/recordings/{id}.mp4?tkn={}", token(SECRET, "PULL", &format!("recordings/{id}")));
    assert!(matches!(Transport::open(&b, &wrong), Err(Some(401))));
    assert_eq!(send("POST", b.port, "/cluster/file-sizes", &[], "[]").status, 401);
}

#[test]
fn it_is_started_and_stopped_by_hand_and_listed_and_deleted_from_the_command_line() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let source = clip("flv", &format!("{SOURCES} {USUAL} -t 200"));
    let _streamer = Process::spawn(command().args(["-re", "-i"]).arg(&source).args([
        "-c",
        "copy",
        "-f",
        "flv",
        &a.rtmp_url("show"),
    ]));
    eventually("the stream", || !a.items("streams").is_empty());
    for count in 1..=2 {
        cli(&b, &["rules", "set", "now", "--match", "show", "--record"]);
        eventually("a new recording", || recordings(&b, "show").len() == count);
        assert!(cli(&a, &["rules", "list", "--stream", "show"]).contains("record=true"));
        cli(&b, &["rules", "set", "now", "--match", "show", "--record", "false"]);
        eventually("its end", || recordings(&b, "show")[count - 1]["finished"] == true && a.items("jobs").is_empty());
    }
    let [first, second] = recordings(&a, "show").try_into().unwrap();
    let mut played = Decoded::of(&download(&b, &signed(&second, "mp4_path")));
    // It may have ended between a picture and the B-frames before it.
    played.pictures.truncate(played.pictures.len() - 3);
    played.expect_part_of(&Decoded::of_file(&source), 20);
    let [first_id, second_id] = [&first, &second].map(|recording| recording["id"].as_str().unwrap());
    assert!(cli(&b, &["recordings", "show", first_id]).contains(first["mp4_path"].as_str().unwrap()));
    let page = b.api("recordings?limit=1");
    assert_eq!(
        b.items(&format!("recordings?cursor={}", page["next"].as_str().unwrap())),
        std::slice::from_ref(&second)
    );
    assert!(cli(&b, &["recordings", "list", "--from", "2020-01-01T00:00:00Z"]).contains(first_id));
    assert_eq!(cli(&b, &["recordings", "list", "--to", "2020-01-01T00:00:00Z"]).trim(), "No recordings.");
    cli(&b, &["recordings", "delete", first_id]);
    let listed = cli(&a, &["recordings"]);
    assert!(!listed.contains(first_id) && listed.contains(second_id));
}

#[test]
fn a_long_break_starts_a_new_recording_and_names_never_collide_or_leave_the_folder() {
    let outer = tempfile::tempdir().unwrap();
    let node = Node::start(&[SHORT_BREAK, ("WEIR_DATA_DIR", outer.path().join("a/data").to_str().unwrap())]);
    node.put_rule("all", json!({"match": "*", "record": true, "previews": "32x32,1"}));
    let long = "🎥".repeat(255);
    let names = ["../../x", "a%2Fb", "a/b", "A/b", &long];
    let publishers: Vec<_> =
        names.iter().enumerate().map(|(number, name)| feed(&node, name, &piece(number, 3))).collect();
    for (number, (name, publisher)) in names.iter().zip(publishers).enumerate() {
        let previews = await_job(&node, "previews", |job| job["stream"] == *name && job["target"].is_string());
        let index = format!("{}?tkn={}", previews["target"].as_str().unwrap(), token(SECRET, "PULL", name));
        assert_eq!(Decoded::of(&download(&node, &index.replace("index.json", "0.jpg"))).codecs, ["mjpeg"]);
        let recording = await_finished(&node, name);
        assert_eq!(
            Decoded::of(&download(&node, &signed(&recording, "mp4_path"))).pictures[..70],
            pictures(&[piece(number, 3)])[..70]
        );
        drop(publisher);
    }
    let is_inside = |name: &String| {
        ["recordings/", "img-preview/", "."].iter().any(|folder| name.starts_with(&format!("a/data/{folder}")))
    };
    assert!(files_in(outer.path()).iter().all(is_inside));
    let _publisher = feed(&node, "a/b", &piece(0, 3));
    eventually("a second recording", || recordings(&node, "a/b").len() == 2);
}

#[test]
fn the_answer_to_a_key_check_wins_over_rules() {
    let application = Application::start("x-record: false\r\n");
    let node = Node::start(&application.variables());
    node.put_rule("all", json!({"match": "*", "record": true, "dvr": "1h"}));
    let url = format!("rtmp://127.0.0.1:{}/one/good", node.rtmp_port);
    let _streamer = Process::spawn(
        command().args(["-re", "-stream_loop", "9", "-i"]).arg(piece(0, 9)).args(["-c", "copy", "-f", "flv", &url]),
    );
    let path = format!("/hls/one/master.m3u8?tkn={}", token(SECRET, "PULL", "one"));
    eventually("the stream", || node.get(&path).status == 200);
    let master = node.playlist_at(&path);
    eventually("three segments", || node.playlist_at(&master.paths[0]).paths.len() >= 3);
    assert!(!master.text.contains("weir.rewind"), "{}", master.text);
    assert!(node.items("jobs").iter().all(|job| job["kind"] != "record"));
    assert!(["recordings", "rewind"].iter().all(|folder| !node.data.path().join(folder).exists()));
}

#[test]
fn a_forbidden_publish_is_left_out_though_it_is_over_before_its_first_segment() {
    let application = Application::start("x-record: false\r\n");
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[&application.variables()[..], &[LONG_BREAK]].concat());
    a.put_rule("all", json!({"match": "*", "record": true}));
    let allowed = [piece(0, 3), piece(1, 3)];
    drop(feed(&a, "one", &allowed[0]));
    await_duration(&a, "one", 1.9);
    // The job stays on the first node.
    for (ended, node) in [(1, &b), (2, &a)] {
        let url = format!("rtmp://127.0.0.1:{}/one/good", node.rtmp_port);
        run(command().arg("-i").arg(piece(2, 1)).args(["-c", "copy", "-f", "flv", &url]));
        application.expect(ended, "stream-closed");
    }
    let _publisher = feed(&a, "one", &allowed[1]);
    await_duration(&a, "one", 4.9);
    assert_eq!(a.admin("DELETE", "/api/v1/rules/all").status, 204);
    let recording = await_finished(&a, "one");
    assert_eq!(Decoded::of(&download(&a, &signed(&recording, "mp4_path"))).pictures, pictures(&allowed));
}

#[test]
fn fragments_are_recorded_and_a_change_of_size_stays_in_one_file() {
    let node = Node::start(&[LONG_BREAK]);
    node.put_rule("all", json!({"match": "*", "record": true}));
    let sources = ["160x96", "96x64"].map(|size| clip("ts", &format!("{SOURCES} {USUAL} -s {size} -t 4")));
    for (source, seconds) in sources.iter().zip([3.9, 7.9]) {
        run(weir().args(["push", "--fast", "show"]).arg(source).args(["--url", &node.url()]));
        await_duration(&node, "show", seconds);
    }
    assert_eq!(node.admin("DELETE", "/api/v1/rules/all").status, 204);
    let recording = await_finished(&node, "show");
    assert_eq!(Decoded::of(&download(&node, &signed(&recording, "mp4_path"))).pictures, pictures(&sources));
    assert_eq!(node.playlist_at(&signed(&recording, "hls_path")).text.matches("#EXT-X-DISCONTINUITY\n").count(), 1);
}

#[test]
fn a_publish_that_is_over_in_a_moment_is_recorded_whole() {
    let node = Node::start(&[SHORT_BREAK]);
    node.put_rule("all", json!({"match": "*", "record": true}));
    let source = clip("ts", &format!("{SOURCES} {USUAL} -s 96x64 -t 4"));
    let streams = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let push = |stream| run(weir().args(["push", "--fast", stream]).arg(&source).args(["--url", &node.url()]));
    std::thread::scope(|scope| streams.into_iter().for_each(|stream| drop(scope.spawn(move || push(stream)))));
    let expected = Decoded::of_file(&source).pictures;
    for stream in streams {
        let recording = await_finished(&node, stream);
        assert_eq!(Decoded::of(&download(&node, &signed(&recording, "mp4_path"))).pictures, expected, "{stream}");
    }
}

/// Limit: A playlist or MP4 of a recording
#[test]
fn of_more_than_a_day_a_piece_must_be_chosen() {
    let node = Node::start(&[]);
    let folder = node.data.path().join("hls/one/id/1x1");
    let entries: String = (0..25).map(|number| format!("#EXTINF:3600,\n{number}.ts\n")).collect();
    fs::create_dir_all(&folder).and_then(|()| fs::write(folder.join("vod-0.m3u8"), entries)).unwrap();
    let [recording] = recordings(&node, "one").try_into().unwrap();
    let refused = node.get(&signed(&recording, "mp4_path"));
    assert!(refused.status == 400 && refused.body.contains("choose a piece"), "{}", refused.body);
    let count = |query: &str| node.playlist_at(&(signed(&recording, "hls_path") + query)).paths.len();
    assert_eq!([count(""), count("&to=7200")], [24, 2]);
}

#[test]
fn a_download_that_has_begun_ends_whole_however_many_others_stall() {
    use std::io::{BufRead, BufReader, Read, Write};

    let node = Node::start(&[SHORT_BREAK, ("WEIR_MEMORY_BUDGET", "96MiB")]);
    node.put_rule("all", json!({"match": "*", "record": true}));
    let noise = "-f lavfi -i nullsrc=size=320x180:rate=25,noise=alls=100:allf=t";
    let source =
        clip("mkv", &format!("{noise} -c:v libx264 -preset ultrafast -g 25 -b:v 8M -maxrate 8M -bufsize 4M -t 24"));
    let frames = Frames::read(&source, false);
    let mut publisher = node.publish("a.raw");
    publisher.say(frames.codec_data());
    for frame in &frames.frames {
        publisher.send(&frame.message());
        std::thread::sleep(std::time::Duration::from_millis(4));
    }
    publisher.finish();
    let path = signed(&await_finished(&node, "a"), "mp4_path");
    let begin = || {
        let mut socket = BufReader::new(std::net::TcpStream::connect(("127.0.0.1", node.port)).unwrap());
        socket.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
        write!(socket.get_mut(), "GET {path} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n").unwrap();
        let head: Vec<_> = socket.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        (head, socket)
    };
    let (head, mut first) = begin();
    let length: usize = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap();
    let mut stalled = Vec::new();
    let mut body = Vec::new();
    // Each piece that it reads frees memory, which a newcomer then tries to take.
    while first.by_ref().take(256 << 10).read_to_end(&mut body).is_ok_and(|read| read > 0) {
        stalled.push(begin());
    }
    assert_eq!(body.len(), length);
    assert!(stalled.iter().any(|(head, _)| head[0].contains("503")), "the memory never ran short");
}
