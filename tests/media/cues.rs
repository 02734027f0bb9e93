//! Ad cues in every output, as an independent reader of SCTE-35 finds them.

use std::{cell::RefCell, process::Command};

use base64::prelude::*;
use mpeg2ts_reader::{
    demultiplex::{FilterRequest, NullPacketFilter},
    psi::{SectionCommonHeader, WholeCompactSyntaxPayloadParser},
};
use scte35_reader::{Scte35SectionProcessor, SpliceCommand, SpliceDescriptors, SpliceInfoHeader, SpliceInfoProcessor};
use serde_json::{Value, json};
use weir_media::timed::scte35;
use weir_testkit::{ffmpeg::*, *};

use super::{
    bodies,
    llhls::{signed, with_segments},
    usual,
};

mpeg2ts_reader::demux_context!(NoContext, NullPacketFilter<NoContext>);

impl NoContext {
    fn do_construct(&mut self, _: FilterRequest<'_, '_>) -> NullPacketFilter<Self> {
        NullPacketFilter::default()
    }
}

#[derive(Debug, Clone, PartialEq)]
struct Read {
    id: u64,
    is_out: bool,
    millis: i64,
}

impl SpliceInfoProcessor for &Found {
    fn process(&self, header: SpliceInfoHeader<'_>, command: SpliceCommand, _: SpliceDescriptors<'_>) {
        let insert = &serde_json::to_value(command).unwrap()["SpliceInsert"];
        let detail = &insert["splice_detail"]["Insert"];
        let ticks = (detail["splice_mode"]["Program"]["Timed"].as_u64().unwrap() + header.pts_adjustment()) % (1 << 33);
        let (id, is_out) = (insert["splice_event_id"].as_u64().unwrap(), detail["network_indicator"] == "Out");
        self.0.replace(Some(Read { id, is_out, millis: (ticks as i64 + 45) / 90 }));
    }
}

struct Found(RefCell<Option<Read>>);

fn read(section: &[u8]) -> Read {
    let found = Found(None.into());
    let header = SectionCommonHeader::new(&section[..SectionCommonHeader::SIZE]);
    Scte35SectionProcessor::new(&found).section(&mut NoContext::new(), &header, section);
    found.0.take().unwrap()
}

/// What ffmpeg finds under a PID of MPEG-TS.
fn data(ts: &[u8], pid: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, ts).unwrap();
    command()
        .arg("-i")
        .arg(file.path())
        .args(format!("-map i:{pid} -c copy -f data -").split(' '))
        .output()
        .unwrap()
        .stdout
}

fn sections(ts: &[u8]) -> Vec<Vec<u8>> {
    let bytes = data(ts, "0x121");
    let mut rest = &bytes[..];
    std::iter::from_fn(|| Some(rest.split_off(..3 + usize::from(*rest.get(2)?))?.into())).collect()
}

fn first_picture_millis(node: &Node, list: &Playlist, index: usize) -> i64 {
    let file = tempfile::NamedTempFile::new().unwrap();
    let paths = [list.uris("#EXT-X-MAP"), vec![list.paths[index].clone()]].concat();
    std::fs::write(&file, Playlist { paths, ..list.clone() }.download(&[node])).unwrap();
    let entries = "-v error -select_streams v -of csv=p=0 -show_entries packet=pts";
    let listed = run(Command::new("ffprobe").args(entries.split(' ')).arg(file.path()));
    (listed.split([',', '\n']).next().unwrap().parse::<i64>().unwrap() + 45) / 90
}

/// Each tag that begins or ends a break, with the number of its segment and how far into the playlist that begins.
fn edges(list: &Playlist) -> Vec<(&str, usize, i64)> {
    let lengths = list.numbers("#EXTINF");
    let mut found = Vec::new();
    for (index, lines) in list.text.split("#EXTINF").enumerate() {
        let tags = lines
            .lines()
            .filter_map(|line| line.strip_prefix("#EXT-X-CUE-"))
            .filter(|tag| !tag.starts_with("OUT-CONT"));
        found.extend(tags.map(|tag| (tag, index, (1000.0 * lengths[..index].iter().sum::<f64>()).round() as i64)));
    }
    found
}

fn ranges(list: &Playlist) -> Vec<Vec<u8>> {
    let digits = list.text.lines().filter_map(|line| Some(line.split_once("=0x")?.1));
    let bytes =
        |hex: &str| (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
    digits.map(bytes).collect()
}

/// Each event's milliseconds into its period, and its section.
fn events(manifest: &str) -> Vec<(i64, Vec<u8>)> {
    let between =
        |text: &str, start: &str, end: char| text.split_once(start).unwrap().1.split(end).next().unwrap().to_owned();
    let event = |text: &str| {
        let micros: i64 = between(text, "presentationTime=\"", '"').parse().unwrap();
        (micros / 1000, BASE64_STANDARD.decode(between(text, "<Binary>", '<')).unwrap())
    };
    manifest.split("<Event ").skip(1).map(event).collect()
}

/// With a cue that is sent 2 s and 1 s before each of these times after the first picture.
fn with_cues(mut frames: Frames, cues: &[(i64, bool)]) -> (Frames, Vec<Vec<u8>>) {
    let zero = frames.of(0).next().map(|first| first.millis + i64::from(first.offset)).unwrap();
    let section =
        |&(at, is_out): &(i64, bool)| scte35::write(7, is_out, 1000 * (zero + at), is_out.then_some(60_000_000));
    for (cue, early) in cues.iter().flat_map(|cue| [(cue, 2000), (cue, 1000)]) {
        frames.frames.push(Frame {
            track: 2,
            kind: 1,
            millis: zero + cue.0 - i64::from(early),
            offset: early,
            data: section(cue),
        });
    }
    frames.frames.sort_by_key(|frame| frame.millis);
    (frames, cues.iter().map(section).collect())
}

fn send(publisher: &mut Transport, frames: &Frames) {
    publisher.say(json!({"type": "codec_data", "data": {"tracks": [0, 1, 2], "codecs": ["H264", "AAC", "SCTE35"]}}));
    frames.frames.iter().for_each(|frame| publisher.send(&frame.message()));
}

#[test]
fn cues_are_in_every_output_on_a_relay_and_in_the_recording_and_cut_the_segments() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    a.put_rule("all", json!({"match": "a", "record": true}));
    let (frames, sent) = with_cues(Frames::read(&usual("mp4", 15, ""), false), &[(3000, true), (7500, false)]);
    let expected = [("OUT:DURATION=60.000", 2, 3000), ("IN", 5, 8000)];
    let check = |list: &Playlist| {
        assert_eq!(edges(list), expected, "{}", list.text);
        assert!(
            ranges(list) == sent && list.text.contains("ElapsedTime=2.000,") && list.text.contains(",DURATION=4.500,")
        );
    };
    let check_manifest = |path: &str| {
        let found = events(&b.get(path).body);
        // The first picture is shown two frames after its period begins.
        assert!(
            found.len() == 2 && (0..2).all(|at| found[at].1 == sent[at] && (found[at].0 - [3080, 7580][at]).abs() < 25),
            "{found:?}"
        );
    };
    let tkn = token(SECRET, "PULL", "a");
    let mut publisher = a.publish("a.raw");
    let [ts] = bodies(&b, ["a.ts"], || {
        send(&mut publisher, &frames);
        let index = with_segments(&b, &signed("a", "index.m3u8"), 7);
        check(&index);
        assert_eq!(first_picture_millis(&b, &index, 2), read(&sent[0]).millis);
        for name in ["master.m3u8", "llhls.m3u8"] {
            let master = b.playlist_at(&signed("a", name));
            [master.uris("#EXT-X-MEDIA:"), master.paths].concat().iter().for_each(|path| {
                let list = with_segments(&b, path, 7);
                if path.contains("/v0") { check(&list) } else { assert!(ranges(&list) == sent) }
            });
            b.check_hls(&master.path, "0s");
        }
        check_manifest(&format!("/dash/a/manifest.mpd?tkn={tkn}"));
        publisher.finish();
    });
    assert!(sections(&ts) == [0, 0, 1, 1].map(|cue| sent[cue].clone()));
    eventually("the recording", || {
        b.items("recordings").first().is_some_and(|own| own["duration"].as_f64() > Some(14.0))
    });
    let path = |name: &str| format!("{}?tkn={tkn}", b.items("recordings")[0][name].as_str().unwrap());
    check(&with_segments(&b, &path("hls_path"), 7));
    check_manifest(&path("dash_path"));

    // Pushed as fragments, they are read from MPEG-TS.
    let mut pusher = a.push("b");
    let index = b.playlist("a");
    index
        .paths
        .iter()
        .zip(index.numbers("#EXTINF"))
        .for_each(|(path, seconds)| pusher.put_timed(&b.get(path).bytes, seconds));
    let list = with_segments(&b, &b.playlist_at(&signed("b", "master.m3u8")).paths[0], 7);
    assert!(edges(&list).iter().map(|edge| edge.1).eq([2, 5]) && ranges(&list) == sent, "{}", list.text);
}

#[test]
fn a_break_goes_on_through_a_takeover_and_its_cue_moves_to_the_streams_clock() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let frames = Frames::read(&usual("mp4", 9, ""), false);
    let mut first = a.publish("a.raw");
    send(&mut first, &with_cues(frames.clone(), &[(3000, true)]).0);
    let path = b.playlist_at(&signed("a", "master.m3u8")).paths.remove(0);
    with_segments(&b, &path, 4);
    let mut second = b.publish("a.raw");
    send(&mut second, &with_cues(frames, &[(5000, false)]).0);
    eventually("the break's end", || edges(&a.playlist_at(&path)).len() == 2);
    let list = a.playlist_at(&path);
    let (_, after) = list.text.split_once("#EXT-X-DISCONTINUITY\n").unwrap();
    assert_eq!(after.split("#EXT-X-CUE-IN").next().unwrap().matches("CUE-OUT-CONT").count(), 3, "{}", list.text);
    let ids: Vec<_> =
        list.text.lines().filter_map(|line| line.strip_prefix("#EXT-X-DATERANGE:")?.split(',').next()).collect();
    assert!(ids.len() == 2 && ids[0] == ids[1], "{}", list.text);
    let last = sections(&list.download(&[&a])).pop().unwrap();
    assert_eq!(read(&last), Read { id: 7, is_out: false, millis: first_picture_millis(&a, &list, edges(&list)[1].1) });
}

#[test]
fn the_applications_cue_and_data_reach_viewers_through_any_node_and_renditions_get_a_keyframe_there() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[("WEIR_ENCODER_PRESET", "ultrafast")]);
    a.put_rule("sizes", json!({"match": "a", "renditions": "80x48"}));
    let source = usual("flv", 90, "-g 250");
    let output = ["-c", "copy", "-f", "flv", &a.rtmp_url("a")];
    let _streamer = Process::spawn(command().args(["-readrate", "2", "-i"]).arg(source).args(output));
    eventually("the rendition", || b.get(&signed("a", "master.m3u8")).body.contains("80x48"));
    let mut viewer = b.watch("a.mp4", "").play_all();
    viewer.until("on_time");
    let post = |what: &str, body: Value| b.post(&format!("streams/a/{what}"), &body);
    assert_eq!(post("cues", json!({"type": "out", "duration": "3s"})).status, 202);
    assert_eq!(post("metadata", json!({"data": {"score": [2, 1]}})).status, 202);
    assert_eq!(viewer.until_that(|text| text["data"]["kind"] == "json")["data"]["data"], json!({"score": [2, 1]}));

    let path = b.playlist_at(&signed("a", "master.m3u8")).paths.remove(0);
    eventually("the break's end", || edges(&b.playlist_at(&path)).len() == 2);
    let list = b.playlist_at(&path);
    let [(_, index, start), (_, _, end)] = edges(&list)[..] else { unreachable!() };
    // ffmpeg looks for tracks only at a file's start.
    let ts = Playlist { paths: list.paths[index - 1..].into(), ..list.clone() }.download(&[&b]);
    let cue = read(&sections(&ts)[0]);
    // RTMP's times are whole milliseconds, and the encoder rounds them to tell ffmpeg of the splice point.
    let shown = first_picture_millis(&b, &list, index);
    assert!(cue.is_out && (cue.millis - shown).abs() <= 5, "{cue:?} is not at {shown}");
    assert!((end - start - 3000).abs() <= 5, "{}", list.text);
    assert!(memchr::memmem::find(&data(&ts, "0x120"), b"{\"score\":[2,1]}").is_some());
    let refused = post("cues", json!({"type": "out", "duration": "30"}));
    assert!(refused.status == 400 && refused.body.contains("with its unit"), "{}", refused.body);
}
