//! Frames that wait to be read and sent together.

use serde_json::json;

use super::*;

#[test]
fn sources_whose_reads_are_merged_lose_nothing() {
    let camera = Node::start_rtsp(&[]);
    let node = Node::start_rtsp(&[("WEIR_LIVE_BATCH", "350ms")]);
    let _publishers = [
        format!("-f flv {}", camera.rtmp_url("cam")),
        format!("-f flv {}", node.rtmp_url("rtmp")),
        format!("-f rtsp -rtsp_transport tcp {}", node.rtsp_url("PUSH", "rtsp")),
    ]
    .map(|output| publish(&source(), &output));
    eventually("the camera", || has_media(&camera, "cam"));
    for (stream, url) in [("pulled-rtmp", camera.rtmp_play_url("cam")), ("pulled-rtsp", camera.rtsp_url("PULL", "cam"))]
    {
        node.put_rule(stream, json!({"match": stream, "source": url}));
    }
    let streams = ["rtmp", "rtsp", "pulled-rtmp", "pulled-rtsp"];
    eventually("the streams", || streams.iter().all(|stream| has_media(&node, stream)));
    let mut viewers = streams.map(|stream| Viewer::start(&node.rtmp_play_url(stream)));
    let pictures = frame_hashes(&source(), "v");
    // Reads are merged from a source's third second on.
    for _ in 0..3 {
        viewers.iter_mut().for_each(|viewer| viewer.expect_more_of(&pictures));
    }
}

#[test]
fn the_end_of_a_burst_does_not_wait_for_the_next() {
    let node = Node::start(&[("WEIR_LIVE_BATCH", "500ms")]);
    let frames = Frames::read(&clip("mkv", &format!("{SOURCES} -t 2 {USUAL} -bf 0")), false);
    let (first, burst) = frames.frames.split_at(frames.frames.len() - 20);
    let mut publisher = node.publish("a.raw");
    publisher.say(frames.codec_data());
    first.iter().for_each(|frame| publisher.send(&frame.message()));
    let mut viewer = node.watch("a.raw", "").play_all();
    viewer.until("on_time");
    burst.iter().for_each(|frame| publisher.send(&frame.message()));
    let last = &frames.of(0).last().unwrap().data;
    within(PATIENCE, "the last picture", || {
        viewer.hear() && viewer.binaries.iter().any(|message| message.ends_with(last))
    });
}
