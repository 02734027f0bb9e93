//! What Apple's players demand of HLS, and hls.js forgives.

use std::collections::BTreeSet;

use weir_testkit::{ffmpeg::*, *};

use super::{
    fragments,
    llhls::{media, signed, variants, with_segments},
    usual,
};

#[test]
fn parts_keep_their_length_when_pictures_are_dropped_or_late_and_each_is_shown_at_its_time() {
    let node = Node::start(&[]);
    let uneven = ["select=mod(n\\,47)", "select=mod(n\\,11)*mod(n+1\\,11)", "settb=1/1000,setpts=PTS+20*random(0)"];
    for (stream, filter) in ["a", "b", "c"].into_iter().zip(uneven) {
        let path = usual("mkv", 11, &format!("-g 50 -vf {filter} -fps_mode passthrough -enc_time_base:v 1/1000"));
        let mut publisher = node.publish(&format!("{stream}.raw"));
        publisher.send_frames(&Frames::read(&path, false));
        let list = with_segments(&node, &variants(&node, stream)[0], 4);
        let target: f64 = list.text.split("PART-TARGET=").nth(1).unwrap()[..5].parse().unwrap();
        let lines: Vec<_> = list.text.lines().collect();
        let bound = lines.windows(2).filter(|pair| pair.iter().all(|line| line.starts_with("#EXT-X-PART:")));
        let lengths: Vec<f64> = bound.map(|pair| pair[0][21..28].parse().unwrap()).collect();
        assert!(lengths.len() > 15 && lengths.iter().all(|seconds| *seconds >= 0.85 * target), "{filter}: {lengths:?}");
        for name in ["llhls.m3u8", "master.m3u8", "index.m3u8"] {
            node.check_hls(&signed(stream, name), "0s");
        }

        let played = node.data.path().join("played.mp4");
        std::fs::write(&played, media(&list, &list.paths, &[&node])).unwrap();
        Decoded::of_file(&played).expect_part_of(&Decoded::of_file(&path), 150);
        let [played, source] = [&played, &path].map(|file| shown_at(file));
        assert!(played.iter().zip(&source).all(|(one, other)| (one - other).abs() < 0.002), "{filter}: {played:?}");
    }
}

/// The pictures' times, from the first.
fn shown_at(file: &std::path::Path) -> Vec<f64> {
    let entries = ["-v", "error", "-of", "csv=p=0", "-show_entries", "packet=pts_time", "-select_streams", "v"];
    let listed = run(std::process::Command::new("ffprobe").args(entries).arg(file));
    let mut times: Vec<f64> = listed.lines().filter_map(|line| line.trim_end_matches(',').parse().ok()).collect();
    times.sort_by(f64::total_cmp);
    times.iter().map(|time| time - times[0]).collect()
}

#[test]
fn a_source_of_fragments_has_one_server_control_in_every_playlist_at_all_times() {
    let node = Node::start(&[]);
    let pieces = fragments(&usual("ts", 14, ""));
    let mut publisher = node.push("a");
    let mut seen = BTreeSet::new();
    for (count, seconds) in [0..2, 2..4, 4..6, 6..10, 10..12, 12..14].into_iter().enumerate() {
        publisher.put_timed(&pieces[seconds.clone()].concat(), seconds.len() as f64);
        for variant in (count > 0).then(|| variants(&node, "a")).into_iter().flatten() {
            let text = with_segments(&node, &variant, count).text;
            seen.extend(text.lines().filter(|line| line.starts_with("#EXT-X-SERVER-CONTROL")).map(String::from));
        }
    }
    node.check_hls(&signed("a", "llhls.m3u8"), "0s");
    assert_eq!(
        Vec::from_iter(seen),
        ["#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=4.000,CAN-SKIP-UNTIL=24.0"]
    );
}

#[test]
fn opus_is_offered_as_it_came_and_as_aac() {
    let node = Node::start(&[]);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&Frames::read(&usual("mkv", 11, "-c:a libopus"), false));
    let master = node.playlist_at(&signed("a", "llhls.m3u8"));
    for wanted in [",Opus\",", ",mp4a.40.2\","] {
        assert_eq!(master.text.matches(wanted).count(), 1, "{}", master.text);
    }
    let codec_of = |path: &String| {
        let list = with_segments(&node, path, 2);
        Decoded::of(&media(&list, &list.paths, &[&node])).codecs.concat()
    };
    assert_eq!(Vec::from_iter(master.uris("#EXT-X-MEDIA:").iter().map(codec_of)), ["opus", "aac"]);
    node.check_hls(&master.path, "0s");
}

#[test]
fn hdr_is_declared_and_classic_hls_has_h265_in_cmaf() {
    let node = Node::start(&[]);
    let x265 = "libx265 -preset ultrafast -x265-params log-level=none:keyint=25";
    for (stream, codec, transfer, range) in [
        ("a", x265.into(), "arib-std-b67", Some("HLG")),
        ("b", format!("{x265}:scaling-list=default:temporal-layers=1"), "smpte2084", Some("PQ")),
        ("c", x265.into(), "bt709", None),
        ("d", "libx264 -preset ultrafast".into(), "arib-std-b67", Some("HLG")),
        ("e", "libaom-av1 -cpu-used 8 -usage realtime".into(), "smpte2084", Some("PQ")),
    ] {
        let colours =
            format!("-pix_fmt yuv420p10le -color_primaries bt2020 -colorspace bt2020nc -color_trc {transfer}");
        let path = clip("mkv", &format!("{SOURCES} -c:v {codec} {colours} -g 25 -c:a aac -t 5"));
        let mut publisher = node.publish(&format!("{stream}.raw"));
        publisher.send_frames(&Frames::read(&path, false));
        let text = node.get(&signed(stream, "llhls.m3u8")).body;
        let declared = text.split("VIDEO-RANGE=").nth(1).and_then(|rest| rest.split(',').next());
        assert_eq!(declared, range, "{codec}");
        node.check_hls(&signed(stream, "llhls.m3u8"), "0s");
        if codec.starts_with("libx265") {
            node.check_hls(&signed(stream, "master.m3u8"), "0s");
            let list = with_segments(&node, &node.playlist_at(&signed(stream, "master.m3u8")).paths[0], 2);
            assert!(!list.text.contains("#EXT-X-PART"), "{}", list.text);
            Decoded::of(&media(&list, &list.paths, &[&node])).expect_part_of(&Decoded::of_file(&path), 90);
        }
    }
}

#[test]
fn the_check_follows_a_relayed_stream_through_a_takeover_and_names_what_breaks_a_rule() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let frames = Frames::read(&usual("mp4", 11, ""), false);
    let mut publisher = a.publish("a.raw");
    publisher.send_frames(&frames);
    variants(&b, "a");
    let before = b.metric("hls_requests_total");
    let _next = std::thread::scope(|scope| {
        for name in ["llhls.m3u8", "master.m3u8"] {
            scope.spawn(|| b.check_hls(&signed("a", name), "6s"));
        }
        eventually("the checks to begin", || b.metric("hls_requests_total") > before + 20);
        drop(publisher);
        let mut next = a.publish("a.raw");
        next.send_frames(&frames);
        next
    });

    let mut publisher = a.publish("b.raw");
    publisher.send_frames(&Frames::read(&usual("mp4", 5, "-c:v libx265 -x265-params log-level=none"), false));
    let url = format!("http://127.0.0.1:{}{}", a.port, signed("b", "index.m3u8"));
    let output = weir().args(["check", &url, "--time", "0s"]).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(!output.status.success() && printed.starts_with("index.m3u8: H.265 and AV1 come in"), "{printed}");
}
