use std::{fs, process::Command, time::Instant};

use weir_testkit::*;

fn failure(command: &mut Command) -> String {
    let mut process = Process::spawn(command);
    assert!(!process.exit_within(PATIENCE).success());
    process.output()
}

#[test]
fn every_command_has_help_with_an_example() {
    for name in ["serve", "config", "demo", "token", "push", "pull", "bench", "status"] {
        let help = run(weir().args([name, "--help"]));
        assert!(
            help.split_once("Example").is_some_and(|(_, example)| example.contains(&format!("weir {name}"))),
            "{help}"
        );
    }
}

#[test]
fn short_help_fits_a_screen_and_long_help_has_every_setting() {
    let [short, long] = ["-h", "--help"].map(|flag| run(weir().args(["serve", flag])));
    assert!(short.lines().count() <= 50 && short.contains("--redis-url") && short.contains("--help"), "{short}");
    assert!(!short.contains("--relay-fanout") && long.contains("--relay-fanout"));
}

#[test]
fn config_prints_each_setting_with_its_source_and_no_secret() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "\u{feff}grace = \"4s\"\r\n[redis]\r\nurl = \"redis://:hunter2@cache\"\r\n").unwrap();
    let printed = run(weir()
        .args(["config", "--relay-fanout", "3", "--public-play", "-c"])
        .arg(file.path())
        .env("HTTP_PORT", "81"));
    let line = |key: &str| printed.lines().find(|line| line.starts_with(&format!("{key} = "))).unwrap();
    assert!(line("grace").contains("\"4s\"") && line("grace").contains("# from grace in "));
    assert!(line("relay.fanout").ends_with("# from --relay-fanout") && line("public_play").contains("true"));
    assert!(line("listen").contains("\":81\"") && line("secret").contains("(hidden)"));
    assert!(!printed.contains("hunter2") && !printed.contains(SECRET) && !printed.contains(ADMIN_TOKEN));
}

#[test]
fn a_command_that_fails_says_why() {
    let (node, file) = (Node::start(&[]), tempfile::NamedTempFile::new().unwrap());
    fs::write(&file, "not video").unwrap();
    let (url, nowhere, taken) =
        (node.url(), format!("ws://127.0.0.1:{}/", free_port()), format!("127.0.0.1:{}", node.port));
    let admin = format!("http://127.0.0.1:{}", node.admin_port);
    for (arguments, variable, expected) in [
        (&["serve"][..], ("WEIR_REDIS_URI", "x"), "did you mean WEIR_REDIS_URL?"),
        (&["serve", "--listen", "0.0.0.0:0"], ("WEIR_SECRET", ""), "--allow-open-publish"),
        (&["serve", "--listen", &taken], ("X", ""), "Address already in use"),
        (&["token", "play", "a"], ("WEIR_SECRET", ""), "set WEIR_SECRET or PULL_SECRET"),
        (&["push", "a", "/no/such.ts"], ("X", ""), "cannot open /no/such.ts"),
        (&["push", "a", file.path().to_str().unwrap(), "-u", &url], ("X", ""), "not MPEG-TS"),
        (&["pull", "a", "-u", &url], ("X", ""), "\"a\" is not live"),
        (&["pull", "a", "-u", &url], ("WEIR_SECRET", "other"), "signed with another secret"),
        (&["pull", "a", "-u", &nowhere], ("X", ""), "Connection refused"),
        (&["bench", "-u", &nowhere], ("X", ""), "Connection refused"),
        (&["status", "-u", &admin], ("WEIR_ADMIN_TOKEN", ""), "set WEIR_ADMIN_TOKEN"),
    ] {
        let output = failure(weir().args(arguments).env(variable.0, variable.1));
        assert!(output.starts_with("weir: ") && output.contains(expected), "{arguments:?}: {output}");
    }
}

#[test]
fn a_signed_token_opens_the_node() {
    let node = Node::start(&[]);
    for form in ["subject", "sid"] {
        let mut client = node.connect();
        client.say(&format!(
            "PUSH:stream=a%20b&auth={}",
            run(weir().args(["token", "publish", "a b", "--form", form])).trim()
        ));
        client.expect("OK");
    }
}

#[test]
fn push_sends_a_pipe_in_real_time_as_fragments_that_each_decode() {
    let (node, folder) = (Node::start(&[]), tempfile::tempdir().unwrap());
    let input = folder.path().join("in.ts");
    ffmpeg::make(&input, 4);
    let start = Instant::now();
    let mut push =
        Process::spawn_with_input(weir().args(["push", "a", "-u", &node.url()]), fs::File::open(&input).unwrap());
    eventually("the stream", || node.items("streams").len() == 1);
    let (mut viewer, expected) = (node.pull("a"), ffmpeg::frame_hashes(&input, "v"));
    let fragments = [(); 4].map(|()| viewer.take_bytes());
    assert!(start.elapsed() >= seconds(3));
    viewer.expect_end();
    assert!(push.exit_within(PATIENCE).success());
    for (fragment, expected) in fragments.iter().zip(expected.chunks(25)) {
        fs::write(&input, fragment).unwrap();
        assert_eq!(ffmpeg::frame_hashes(&input, "v"), expected);
    }
}

#[test]
fn push_and_pull_reconnect_and_lose_nothing() {
    let (node, folder) = (Node::start(&[]), tempfile::tempdir().unwrap());
    let (proxy, [input, output]) =
        (Proxy::start(&[node.port]), ["in.ts", "out.ts"].map(|name| folder.path().join(name)));
    ffmpeg::make(&input, 5);
    let mut push = Process::spawn(weir().args(["push", "a", "-u", &proxy.url()]).arg(&input));
    eventually("the stream", || node.items("streams").len() == 1);
    let mut pull = Process::spawn(weir().args(["pull", "a", "-u", &proxy.url()]).arg(&output));
    eventually("the first fragment", || output.exists());
    // Right after a fragment, so that none is in the link as it breaks.
    node.connect().begin("PULL", "a", "&max_initial_fragments=0").take_bytes();
    proxy.cut();
    assert!(push.exit_within(PATIENCE).success() && pull.exit_within(PATIENCE).success());
    assert!(fs::read(input).unwrap() == fs::read(output).unwrap());
}

#[test]
fn a_replaced_push_stops_and_progress_shows_on_a_terminal() {
    let (node, folder) = (Node::start(&[]), tempfile::tempdir().unwrap());
    let input = folder.path().join("in.ts");
    ffmpeg::make(&input, 30);
    let line = format!("{} push a {} -u {}", weir().get_program().display(), input.display(), node.url());
    let mut terminal = Command::new("script");
    let mut push =
        Process::spawn(terminal.args(["-qefc", &line, "/dev/null"]).env("WEIR_SECRET", SECRET).env("TERM", "xterm"));
    eventually("progress", || push.output().contains("in 2 fragments"));
    let mut successor = node.push("a");
    successor.put(0);
    assert!(!push.exit_within(PATIENCE).success());
    assert!(push.output().contains("another publisher took over"), "{}", push.output());
}

#[test]
fn the_repository_has_one_binary_for_cargo_install_to_find() {
    let listed =
        run(std::process::Command::new(env!("CARGO")).args(["metadata", "--no-deps", "--format-version", "1"]));
    let metadata: serde_json::Value = serde_json::from_str(&listed).unwrap();
    let targets =
        metadata["packages"].as_array().unwrap().iter().flat_map(|package| package["targets"].as_array().unwrap());
    let binaries: Vec<_> = targets.filter(|target| target["kind"][0] == "bin").map(|target| &target["name"]).collect();
    assert_eq!(binaries, ["weir"]);
}

#[test]
fn bench_counts_what_arrives() {
    let node = Node::start(&[]);
    let load = "bench --json --streams 3 --viewers 100 --fragments 4 --size 200kB --interval 50ms";
    let printed = run(weir().args(load.split(' ')).args(["-u", &node.url(), "--pid", &node.process.pid().to_string()]));
    let report: serde_json::Value = serde_json::from_str(&printed).unwrap();
    assert_eq!((&report["delivered"], &report["missed"]), (&1200.into(), &0.into()));
    assert!(report["server_cpu_seconds_per_gb"].as_f64().unwrap() > 0.0);
    assert_eq!(node.metric("sent_bytes_total{to=\"viewer\"}"), 1200 * 200_000);
}

#[test]
fn bench_loads_every_face_and_times_a_first_picture() {
    let node = Node::start(&[]);
    let (web, rtmp) = (node.url(), format!("rtmp://127.0.0.1:{}", node.rtmp_port));
    let load = "bench --json --viewers 2 --joiners 1 --fragments 3 --size 20kB --frames 30 --kbps 200";
    std::thread::scope(|scope| {
        for (face, url, count) in
            [("fragments", &web, 6), ("hls", &web, 6), ("mp4", &web, 60), ("rtmp", &rtmp, 60), ("webrtc", &web, 60)]
        {
            scope.spawn(move || {
                let printed = run(weir().args(load.split(' ')).args(["--face", face, "-u", url]));
                let report: serde_json::Value = serde_json::from_str(&printed).unwrap();
                assert!(report["delivered"] == count && report["first_picture_p50_ms"].is_f64(), "{face}: {report}");
            });
        }
    });
}

#[test]
fn the_demo_relays_a_moving_picture_that_ffmpeg_decodes() {
    let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
    let mut demo = Process::spawn(weir().args(["demo", "--port", &port.to_string()]));
    eventually("the demo", || demo.output().contains("Ctrl-C"));
    assert!(demo.output().contains(&format!("console:  http://127.0.0.1:{port}/")));
    let port = demo.output().split("ws://127.0.0.1:").nth(1).unwrap().split('/').next().unwrap().parse().unwrap();
    let (mut viewer, file) = (Client::connect(port).unwrap().begin("PULL", "demo", ""), folder.path().join("demo.ts"));
    fs::write(&file, [viewer.take_bytes(), viewer.take_bytes()].concat()).unwrap();
    let mut hashes = ffmpeg::frame_hashes(&file, "v");
    assert_eq!(hashes.len(), 50);
    hashes.dedup();
    assert!(hashes.len() > 10);
    demo.signal(Signal::INT);
    assert!(demo.exit_within(PATIENCE).success());
}

#[test]
fn config_refuses_what_a_node_could_not_use() {
    let certificate = [("WEIR_TLS_CERT", "/none.pem"), ("WEIR_TLS_KEY", "/none.pem")];
    for (variables, expected) in [
        (&[("WEIR_CHANNEL_RESOLUTIONS", "ORIGINAL,720p")][..], "channel.resolutions has \"720p\""),
        (&[("WEIR_CHANNEL_PREVIEWS", "256x144")], "channel.previews cannot be read"),
        (&certificate, "cannot read tls.cert /none.pem"),
        (&[("WEIR_FFMPEG", "/none/ffmpeg")], "ffmpeg is not found"),
        (&[("WEIR_ENCODER_PRESET", "quickest")], "encoder.preset quickest"),
    ] {
        let output = failure(weir().arg("config").envs(variables.iter().copied()));
        assert!(output.contains(expected), "{output}");
    }
    run(weir()
        .arg("config")
        .envs([("WEIR_ENCODER_PRESET", "fast"), ("WEIR_CHANNEL_RESOLUTIONS", "original, 640x360-30~800")]));
}
