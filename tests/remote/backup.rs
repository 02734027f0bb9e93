//! Streams and files that stand in for a silent source.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use serde_json::json;

use super::*;

/// Three clips that differ only in their pictures, and have no B-frames, which WebRTC leaves out.
struct Clips {
    files: [PathBuf; 3],
    pictures: [Vec<String>; 3],
}

const MAIN: usize = 0;
const SPARE: usize = 1;
const SLATE: usize = 2;

impl Clips {
    fn make() -> Self {
        let make = |(filter, seconds)| clip("mp4", &format!("{SOURCES} -t {seconds} -vf {filter} {USUAL} -bf 0"));
        let files = [("null", 60), ("negate", 60), ("vflip", 2)].map(make);
        Self { pictures: files.each_ref().map(|file| frame_hashes(file, "v")), files }
    }

    fn publish(&self, clip: usize, node: &Node, stream: &str) -> Process {
        let publisher = publish(&self.files[clip], &format!("-f flv {}", node.rtmp_url(stream)));
        eventually("media", || has_media(node, stream));
        publisher
    }

    fn store_slate(&self, node: &Node) {
        fs::copy(&self.files[SLATE], node.data.path().join("slate.mp4")).unwrap();
    }

    /// The clips that the pictures are from, in turn. A picture that is from none was decoded wrongly.
    #[track_caller]
    fn turns(&self, pictures: &[String]) -> Vec<usize> {
        let clip_of =
            |picture| self.pictures.iter().position(|clip| clip.contains(picture)).expect("a damaged picture");
        let mut turns: Vec<_> = pictures.iter().map(clip_of).collect();
        turns.dedup();
        turns
    }
}

/// The backup's name for each start, and nothing for an end.
fn events(application: &Application) -> Vec<String> {
    let of_backups = application.events().into_iter().filter(|event| event["x-event-type"].starts_with("backup-"));
    of_backups.map(|event| event.get("x-backup").cloned().unwrap_or_default()).collect()
}

#[test]
fn a_viewer_on_each_face_gets_the_backup_when_the_source_is_killed_and_the_source_again_when_it_is_back() {
    let clips = Clips::make();
    let application = Application::start("");
    let redis = Redis::start();
    let variables = [application.variables()[1], ("WEIR_HLS_TARGET_DURATION", "1s"), ("WEIR_BACKUP_SILENCE", "3s")];
    let [a, b] = Node::cluster(&redis, &variables);
    a.put_rule("main", json!({"match": "main", "backup": ["absent", "spare", "slate.mp4"]}));
    clips.store_slate(&a);
    let _spare = clips.publish(SPARE, &b, "spare");
    let source = clips.publish(MAIN, &a, "main");
    let paths = ["{}.ts", "{}.flv", "{}.mp4", "hls/{}/index.m3u8", "hls/{}/llhls.m3u8"];
    let urls = paths.map(|path| http_url(&b, path, "main")).into_iter();
    let mut viewers: Vec<_> =
        urls.chain([b.rtmp_play_url("main"), b.srt_url("read", "main")]).map(|url| Viewer::start(&url)).collect();
    let mut expect = |clip: usize| viewers.iter_mut().for_each(|viewer| viewer.expect_more_of(&clips.pictures[clip]));

    let is_done = Arc::new(AtomicBool::new(false));
    let mut fragments = b.pull("main");
    let mut frames = b.watch("main.mp4", "");
    frames.say(json!({"type": "play"}));
    let spawn = |mut watch: Box<dyn FnMut(Arc<AtomicBool>) -> Vec<u8> + Send>| {
        let is_done = is_done.clone();
        thread::spawn(move || watch(is_done))
    };
    let port = b.port;
    let others = [
        spawn(Box::new(move |is_done| {
            std::iter::from_fn(|| (!is_done.load(Relaxed)).then(|| fragments.take_bytes())).flatten().collect()
        })),
        spawn(Box::new(move |is_done| {
            while !is_done.load(Relaxed) {
                assert!(frames.hear());
            }
            frames.binaries.concat()
        })),
        spawn(Box::new(move |is_done| {
            rtc::watch_until(port, "main", Arc::new(move |_| is_done.load(Relaxed))).0.to_matroska()
        })),
    ];
    expect(MAIN);
    eventually("the WebRTC viewer", || {
        b.items("sessions").iter().any(|session| session["face"] == "whep" && session["bytes"].as_u64() > Some(30_000))
    });
    drop(source);
    expect(SPARE);
    let _source = clips.publish(MAIN, &a, "main");
    expect(MAIN);
    is_done.store(true, Relaxed);

    for viewer in &viewers {
        assert_eq!(clips.turns(&viewer.pictures()), [MAIN, SPARE, MAIN], "{}", viewer.url);
    }
    for (index, other) in others.into_iter().enumerate() {
        assert_eq!(clips.turns(&Decoded::of(&other.join().unwrap()).pictures), [MAIN, SPARE, MAIN], "viewer {index}");
    }
    eventually("the events", || events(&application) == ["spare", ""]);
}

#[test]
fn a_source_that_stutters_stays_off_air_and_connected_and_the_best_backup_is_used_meanwhile() {
    let clips = Clips::make();
    let application = Application::start("");
    let node = Node::start(&[application.variables()[1], ("WEIR_BACKUP_SILENCE", "3s")]);
    node.put_rule("all", json!({"match": "*", "backup": ["spare", "slate.mp4"]}));
    node.put_rule("spare", json!({"match": "spare", "backup": []}));
    clips.store_slate(&node);
    let mut source = clips.publish(MAIN, &node, "main");
    let mut viewer = Viewer::start(&node.rtmp_play_url("main"));
    viewer.expect_more_of(&clips.pictures[MAIN]);
    source.signal(Signal::STOP);
    viewer.expect_more_of(&clips.pictures[SLATE]);
    let received = || node.items("sessions").into_iter().find(|session| session["role"] == "publisher").unwrap();
    let session = received()["id"].clone();
    // It sends for a moment, and is then silent for longer than the limit.
    for (signal, time) in [(Signal::CONT, 1), (Signal::STOP, 5)].repeat(2) {
        source.signal(signal);
        thread::sleep(seconds(time));
    }
    let spare = clips.publish(SPARE, &node, "spare");
    viewer.expect_more_of(&clips.pictures[SPARE]);
    drop(spare);
    viewer.expect_more_of(&clips.pictures[SLATE]);
    source.signal(Signal::CONT);
    viewer.expect_more_of(&clips.pictures[MAIN]);
    assert_eq!(clips.turns(&viewer.pictures()), [MAIN, SLATE, SPARE, SLATE, MAIN]);
    assert_eq!(received()["id"], session);
    eventually("the events", || events(&application) == ["slate.mp4", "spare", "slate.mp4", ""]);

    // Under a `*`, a publisher that stops on purpose ends its stream.
    source.signal(Signal::INT);
    source.exit_within(PATIENCE);
    viewer.process.exit_within(PATIENCE);
}

#[test]
fn viewers_get_the_slate_when_the_node_of_the_source_dies_and_when_a_named_stream_is_stopped() {
    let clips = Clips::make();
    let redis = Redis::start();
    let [mut a, b] = Node::cluster(&redis, &[("WEIR_BACKUP_STEADY", "1s")]);
    a.put_rule("main", json!({"match": "main", "backup": "slate.mp4"}));
    clips.store_slate(&b);
    let _first = publish(&clips.files[MAIN], &format!("-f mpegts {}", a.srt_url("publish", "main")));
    eventually("media", || has_media(&a, "main"));
    let mut viewer = Viewer::start(&b.rtmp_play_url("main"));
    viewer.expect_more_of(&clips.pictures[MAIN]);
    await_jobs(&b, "backup", "watching", 1);
    a.process.kill();
    viewer.expect_more_of(&clips.pictures[SLATE]);
    let second = clips.publish(MAIN, &b, "main");
    viewer.expect_more_of(&clips.pictures[MAIN]);
    second.signal(Signal::INT);
    viewer.expect_more_of(&clips.pictures[SLATE]);
    assert_eq!(b.admin("DELETE", "/api/v1/streams/main").status, 204);
    viewer.process.exit_within(PATIENCE);
    eventually("the job to end", || jobs(&b, "backup").iter().all(|job| job["node"] != b.id));
}

#[test]
fn a_camera_that_is_down_from_the_start_has_its_slate_until_it_is_up() {
    let clips = Clips::make();
    let [node, camera] = [(); 2].map(|()| Node::start(&[("WEIR_BACKUP_STEADY", "1s")]));
    clips.store_slate(&node);
    node.put_rule("cam", json!({"match": "cam", "source": camera.srt_url("read", "cam"), "backup": "slate"}));
    eventually("the slate", || has_media(&node, "cam"));
    let mut viewer = Viewer::start(&http_url(&node, "{}.ts", "cam"));
    viewer.expect_more_of(&clips.pictures[SLATE]);
    let _publisher = clips.publish(MAIN, &camera, "cam");
    viewer.expect_more_of(&clips.pictures[MAIN]);
}

#[test]
fn rules_that_would_form_a_loop_are_refused() {
    let node = Node::start(&[]);
    let put = |name: &str, pattern: &str, backup: Value| {
        let response = node.try_put_rule(name, &json!({"match": pattern, "backup": backup}));
        assert!(response.status == 200 || response.body.contains("would stand in for itself"), "{}", response.body);
        response.status
    };
    assert_eq!(put("a", "a", json!(["a"])), 400);
    assert_eq!(
        [put("a", "a", json!(["b", "c"])), put("b", "b", json!(["c"])), put("c", "c", json!(["d", "a"]))],
        [200, 200, 400]
    );
    assert_eq!(put("all", "x*", json!(["xspare", "xslate.mp4"])), 200);
    assert_eq!(put("sport", "sport/*", json!(["sport/spare", "slate.mp4"])), 200);
    assert_eq!(put("sport", "sport/*", json!(["sport/1", "sport/2"])), 400);
    assert_eq!([put("last", "sport/2", json!([])), put("sport", "sport/*", json!(["sport/1", "sport/2"]))], [200, 200]);
    assert_eq!(node.admin("DELETE", "/api/v1/rules/last").status, 400);
    let rules = json!([{"match": "a", "backup": "b"}, {"match": "b", "backup": "a"}]).to_string();
    let mut refused = Process::spawn(weir().arg("serve").env("WEIR_RULES", rules));
    assert!(!refused.exit_within(PATIENCE).success() && refused.output().contains("would stand in for itself"));
}

#[test]
fn dead_cameras_without_a_backup_are_not_live_and_cost_redis_little() {
    const CAMERAS: u64 = 20;
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let dead = free_port();
    for number in 0..CAMERAS {
        let source = format!("rtmp://127.0.0.1:{dead}/a/{number}");
        let backup = [&format!("spare{number}"), "slate.mp4"];
        a.put_rule(&format!("r{number}"), json!({"match": format!("cam{number}"), "source": source, "backup": backup}));
    }
    let live = || a.items("streams").len();
    eventually("every first try", || live() == CAMERAS as usize);
    within(2 * PATIENCE, "the streams to end", || live() == 0);
    let before = redis.commands();
    thread::sleep(seconds(10));
    let commands = redis.commands() - before;
    assert!(commands < 50 * CAMERAS, "{commands} commands in 10 s");
    assert_eq!(live(), 0);

    let spare = clip("mp4", &format!("{SOURCES} -t 60 {USUAL}"));
    let _spare = publish(&spare, &format!("-f flv {}", b.rtmp_url("spare0")));
    eventually("the spare to stand in", || has_media(&a, "cam0"));
}

#[test]
fn a_backup_may_be_in_another_site() {
    let clips = Clips::make();
    let [eu, us] =
        Site::network([("eu", 1), ("us", 1)], &[("WEIR_BACKUP_SILENCE", "3s"), ("WEIR_BACKUP_STEADY", "1s")]);
    let (here, there) = (&eu.nodes[0], &us.nodes[0]);
    here.put_rule("main", json!({"match": "main", "backup": ["spare"]}));
    let _spare = clips.publish(SPARE, there, "spare");
    let source = clips.publish(MAIN, here, "main");
    let mut viewers = [http_url(there, "{}.ts", "main"), there.srt_url("read", "main")].map(|url| {
        eventually("the stream", || there.admin("GET", "/api/v1/health/main").status == 200);
        Viewer::start(&url)
    });
    let mut expect = |clip: usize| viewers.iter_mut().for_each(|viewer| viewer.expect_more_of(&clips.pictures[clip]));
    expect(MAIN);
    drop(source);
    expect(SPARE);
    let _source = clips.publish(MAIN, there, "main");
    expect(MAIN);
}
