//! Walks every cell of the manual's table of faces and codecs, through a relay.

use std::{
    fs,
    io::Read,
    path::{Path, PathBuf},
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use memchr::memmem;
use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

/// The table's name, ffmpeg's, and how to encode it with a keyframe every half second.
const CODECS: [(&str, &str, &str); 7] = [
    ("H.264", "h264", "-c:v libx264 -preset veryfast -bf 0 -g 12"),
    ("H.265", "hevc", "-c:v libx265 -preset ultrafast -x265-params keyint=12:bframes=0:open-gop=0:log-level=error"),
    ("VP8", "vp8", "-c:v libvpx -deadline realtime -g 12 -b:v 200k"),
    ("VP9", "vp9", "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -g 12 -b:v 200k"),
    ("AV1", "av1", "-c:v libaom-av1 -usage realtime -cpu-used 8 -g 12 -b:v 200k"),
    ("AAC", "aac", "-c:a aac"),
    ("Opus", "opus", "-c:a libopus"),
];

/// The header, and a row for each codec.
fn table() -> Vec<Vec<&'static str>> {
    let rows = include_str!("../../docs/formats.md").lines().skip_while(|line| !line.starts_with("| Codec"));
    let rows = rows.take_while(|line| line.starts_with('|')).filter(|line| !line.starts_with("|-"));
    rows.map(|line| line.trim_matches('|').split('|').map(|cell| cell.trim().trim_matches('`')).collect()).collect()
}

fn cell(codec: &str, face: &str) -> &'static str {
    let table = table();
    table.iter().find(|row| row[0] == codec).unwrap()[table[0].iter().position(|name| *name == face).unwrap()]
}

fn publish(node: &Node, face: &str, stream: &str, source: &Path, is_done: &AtomicBool) {
    let remux = |mut command: std::process::Command, format: &str| {
        command.arg("-re").arg("-i").arg(source).args(["-c", "copy", "-flush_packets", "1"]).args(format.split(' '));
        command
    };
    let wait =
        |mut process: Process| within(4 * PATIENCE, "the viewers", || is_done.load(Relaxed) || !process.is_running());
    match face {
        "Fragments" => {
            let file = clip("ts", &format!("-i {} -c copy", source.display()));
            wait(Process::spawn(weir().args(["push", "--url", &node.url(), stream]).arg(file)));
        }
        "RTMP" => wait(Process::spawn(&mut remux(recent(), &format!("-f flv {}", node.rtmp_url(stream))))),
        "SRT" => wait(Process::spawn(&mut remux(command(), &format!("-f mpegts {}", node.srt_url("publish", stream))))),
        "RTSP" => {
            let output = format!("-strict experimental -f rtsp -rtsp_transport tcp {}", node.rtsp_url("PUSH", stream));
            wait(Process::spawn(&mut remux(recent(), &output)));
        }
        "WebRTC" => rtc::publish(node.port, stream, &Frames::read(source, true), is_done),
        ".raw" | ".h264" => {
            let frames = Frames::read(source, face == ".h264");
            let mut publisher = node.publish(&format!("{stream}{face}"));
            let start = Instant::now();
            publisher.say(frames.codec_data());
            for frame in frames.frames.iter().take_while(|_| !is_done.load(Relaxed)) {
                thread::sleep(Duration::from_millis(frame.millis as u64).saturating_sub(start.elapsed() + seconds(1)));
                publisher.send(&frame.message());
            }
        }
        _ => {
            let format = if face == ".mp4" {
                "-f mp4 -movflags frag_keyframe+empty_moov -"
            } else {
                "-f matroska -live 1 -cluster_time_limit 200 -"
            };
            let mut child = remux(command(), format).stdout(Stdio::piped()).spawn().unwrap();
            let mut publisher = node.publish(&format!("{stream}{face}"));
            let mut chunk = [0; 777];
            while let (false, Ok(read @ 1..)) = (is_done.load(Relaxed), child.stdout.as_mut().unwrap().read(&mut chunk))
            {
                publisher.send(&chunk[..read]);
            }
            child.kill().and(child.wait()).unwrap();
        }
    }
}

/// The description of each `onStatus` of level `warning`. In AMF0, a name or a string follows its length.
fn rtmp_warnings(wire: &[u8]) -> String {
    const DESCRIPTION: &[u8] = b"\0\x0bdescription\x02";
    let description = |start: usize| {
        let status = &wire[start..];
        let at = memmem::find(status, DESCRIPTION).unwrap() + DESCRIPTION.len();
        let (length, text) = status[at..].split_first_chunk().unwrap();
        String::from_utf8_lossy(&text[..u16::from_be_bytes(*length).into()])
    };
    memmem::find_iter(wire, b"\0\x05level\x02\0\x07warning").map(description).collect()
}

/// Returns the media, and whatever the client was told.
fn watch(node: &Node, face: &str, stream: &str) -> (Vec<u8>, String) {
    match face {
        "Fragments" => {
            let mut viewer = node.pull(stream);
            let mut told = String::new();
            loop {
                match viewer.hear() {
                    Heard::Text(_, params) => told += &params["message"],
                    Heard::Fragment(data) => return ([data, viewer.take_bytes()].concat(), told),
                    _ => return (Vec::new(), told),
                }
            }
        }
        "HLS" => {
            let path = format!("/hls/{stream}/index.m3u8?tkn={}", token(SECRET, "PULL", stream));
            eventually("two segments", || node.get(&path).body.matches("#EXTINF").count() >= 2);
            let playlist = node.playlist(stream);
            (playlist.download(&[node]), playlist.text)
        }
        "WebRTC" => {
            let (frames, response) = rtc::watch(node.port, stream, 60);
            (
                if frames.tracks.is_empty() { Vec::new() } else { frames.to_matroska() },
                format!("{:?}{}", response.headers, response.body),
            )
        }
        "RTMP" => {
            let file = tempfile::NamedTempFile::new().unwrap();
            // ffmpeg does not pass on a warning, so it is read off the wire.
            let tap = Proxy::recording(node.rtmp_port);
            let url = node.rtmp_play_url(stream).replacen(&node.rtmp_port.to_string(), &tap.port.to_string(), 1);
            let mut command = recent();
            command.args(["-analyzeduration", "1000000", "-i", &url]).args("-t 2 -c copy -f matroska".split(' '));
            run(command.arg(file.path()));
            (fs::read(file).unwrap(), rtmp_warnings(&tap.recorded()))
        }
        "RTSP" => {
            let file = tempfile::NamedTempFile::new().unwrap();
            let mut command = recent();
            command.args([
                "-rtsp_transport",
                "tcp",
                "-analyzeduration",
                "1000000",
                "-i",
                &node.rtsp_url("PULL", stream),
            ]);
            // ffmpeg flags no keyframes in VP9 from RTP.
            command.args("-t 2 -c copy -copyinkf -f matroska".split(' '));
            // Its parser also loses the time of the first picture from RTP, which it cannot guess among B-frames.
            run(command.args(["-bsf:v", r"setts=pts=if(eq(PTS\,NOPTS)\,DTS\,PTS):dts=DTS"]).arg(file.path()));
            (fs::read(file).unwrap(), String::new())
        }
        "SRT" => {
            let file = tempfile::NamedTempFile::new().unwrap();
            let mut command = command();
            command.args(["-analyzeduration", "1000000", "-i", &node.srt_url("read", stream)]);
            // It fails if no track fits, and SRT has no place for a note.
            command.args("-t 2 -c copy -f matroska".split(' ')).arg(file.path()).output().unwrap();
            (fs::read(file).unwrap(), String::new())
        }
        _ => {
            let mut viewer = node.watch(&format!("{stream}{face}"), "");
            if viewer.ask(json!({"type": "request_codec_data"}), "codec_data")["data"]["tracks"] == json!([]) {
                viewer.until("info");
                return (Vec::new(), viewer.infos());
            }
            let first = viewer.ask(json!({"type": "play"}), "on_time")["data"]["current"].as_u64().unwrap();
            viewer.until_that(|message| message["data"]["current"].as_u64() > Some(first + 1500));
            let media = match face {
                ".raw" => viewer.frames().to_matroska(),
                ".h264" => viewer.binaries.iter().flat_map(|message| &message[12..]).copied().collect(),
                _ => viewer.binaries.concat(),
            };
            (media, viewer.infos())
        }
    }
}

fn check(node: &Node, [face_in, face]: [&str; 2], stream: &str, codecs: &[(&str, &str, &str)], source: &Decoded) {
    let expected = |(codec, name, _): &(&str, &str, &str)| match cell(codec, face).rsplit(", ").next().unwrap() {
        "out" => Some(name.to_string()),
        "out as AAC" if face_in == "Fragments" && !["RTMP", "SRT"].contains(&face) => Some(name.to_string()),
        cell => cell.strip_prefix("out as ").map(str::to_lowercase),
    };
    let expected = codecs.iter().filter_map(expected).collect::<Vec<_>>();
    let (media, told) = watch(node, face, stream);
    let decoded = if media.is_empty() { Decoded::default() } else { Decoded::of(&media) };
    assert_eq!(decoded.codecs, expected);
    assert!(
        expected.len() == codecs.len() || face == "SRT" || told.contains("left out"),
        "the client was told only {told:?}"
    );
    for codec in &expected {
        if matches!(codec.as_str(), "aac" | "opus") {
            decoded.expect_tone(1.0)
        } else {
            decoded.expect_part_of(source, 25)
        }
    }
}

fn walk(face_in: &str) {
    let redis = Redis::start();
    // The table says what the faces do by themselves. An encoder would make H.264 for WebRTC of what that lacks.
    let settings = [("WEIR_REDIS_URL", &*redis.url()), ("WEIR_HLS_TARGET_DURATION", "2s"), NO_ENCODER];
    let [a, b] = [(); 2].map(|()| Node::start_rtsp(&settings));
    let taken: Vec<_> = CODECS.into_iter().filter(|(codec, ..)| cell(codec, face_in).starts_with("in")).collect();
    let (audio, video): (Vec<(&str, &str, &str)>, Vec<_>) =
        taken.into_iter().partition(|(.., arguments)| arguments.starts_with("-c:a"));
    for (index, video) in video.into_iter().enumerate() {
        let codecs: Vec<_> = [video].into_iter().chain(audio.iter().copied().cycle().nth(index)).collect();
        let arguments = format!("{SOURCES} -t 40 {} {}", video.2, codecs.get(1).map_or("-an", |audio| audio.2));
        let path: PathBuf = clip("mkv", &arguments);
        let stream = video.1;
        let source = Decoded::of_file(&path);
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| publish(&a, face_in, stream, &path, &is_done));
            eventually("media", || {
                a.items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string())
            });
            let start = |face: &&'static str| {
                let (face, named) = (*face, thread::Builder::new().name(format!("{stream} from {face_in} to {face}")));
                let b = &b;
                let codecs = &codecs;
                let source = &source;
                named.spawn_scoped(scope, move || check(b, [face_in, face], stream, codecs, source)).unwrap()
            };
            let failures = table()[0][1..]
                .iter()
                .map(start)
                .collect::<Vec<_>>()
                .into_iter()
                .filter_map(|viewer| viewer.join().err())
                .count();
            is_done.store(true, Relaxed);
            assert_eq!(failures, 0);
        });
        assert_eq!(b.metric("relay_connects_total"), index as u64 + 1, "all faces share one relay");
    }
}

#[test]
fn from_obs_with_its_defaults_every_face_decodes_on_default_settings() {
    let redis = Redis::start();
    let [a, b] = [(); 2].map(|()| Node::start_rtsp(&[("WEIR_REDIS_URL", &redis.url())]));
    let path = clip("mkv", &format!("{SOURCES} -c:v libx264 -preset veryfast -g 250 -bf 2 -c:a aac -t 120"));
    let source = Decoded::of_file(&path);
    let _streamer =
        Process::spawn(command().arg("-re").arg("-i").arg(&path).args(["-c", "copy", "-f", "flv", &a.rtmp_url("obs")]));
    eventually("media", || a.items("streams").iter().any(|item| item["shape"].is_string()));
    thread::scope(|scope| {
        for face in table()[0][1..].iter().copied().filter(|face| cell("H.264", face).ends_with("out")) {
            let (b, source) = (&b, &source);
            scope.spawn(move || {
                let mut decoded = Decoded::of(&watch(b, face, "obs").0);
                assert!(decoded.pictures.len() >= 25 && (face == ".h264" || !decoded.sound.is_empty()), "{face}");
                // A viewer that stops may lack the B-frames before its last pictures.
                decoded.pictures.truncate(decoded.pictures.len() - 3);
                // WebRTC takes no B-frames, so its pictures are encoded again.
                if face != "WebRTC" {
                    decoded.expect_part_of(source, 22);
                }
            });
        }
    });
}

macro_rules! walks {
    ($($name:ident: $face:literal),*) => {
        $(#[test]
        fn $name() {
            walk($face);
        })*

        #[test]
        fn the_table_has_no_other_cells() {
            let table = table();
            let takes_media = |(column, _): &(usize, &&str)| table[1..].iter().any(|row| row[*column].starts_with("in"));
            assert_eq!(table[0].iter().enumerate().filter(takes_media).map(|(_, face)| *face).collect::<Vec<_>>(), [$($face),*]);
            assert_eq!(table[1..].iter().map(|row| row[0]).collect::<Vec<_>>(), CODECS.map(|(codec, ..)| codec));
        }
    };
}
walks!(from_fragments: "Fragments", from_mp4: ".mp4", from_webm: ".webm", from_mkv: ".mkv", from_raw: ".raw", from_h264: ".h264", from_webrtc: "WebRTC", from_rtmp: "RTMP", from_srt: "SRT", from_rtsp: "RTSP");
