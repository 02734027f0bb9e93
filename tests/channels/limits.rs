//! What a coordinator and an encoder refuse to hold.

use std::{fs, os::unix::fs::PermissionsExt};

use weir_testkit::{ffmpeg::*, *};

/// Limit: A channel's name, and its key
/// Limit: Publishes of one server that wait for an answer
#[test]
fn a_server_may_have_4096_publishes_waiting_and_names_of_128_characters() {
    let application = Application::start("");
    let node = Node::start(&[application.variables()[0], ("WEIR_ENCODING", "off")]);
    let mut server = Control::connect(&node, "rtmp", &[]);
    server.request(&"x".repeat(128), "good").expect("PUBLISH-ACCEPT");
    server.request(&"x".repeat(129), "good").expect("PUBLISH-DENY");
    (0..=4096).for_each(|number| _ = server.request(&format!("c{number}"), "slow"));
    let denied = server.expect("PUBLISH-DENY");
    assert!(denied["Stream-Channel"] == "c4096" && denied["Reason"].contains("too many"), "{denied:?}");
}

/// Limit: Events of one stream that wait for the application
#[test]
fn a_stream_keeps_256_events_and_its_end() {
    let application = Application::start("");
    let node = Node::start(&[&application.variables()[..], &[NO_ENCODER]].concat());
    let (mut server, mut encoder) = (Control::connect(&node, "rtmp", &[]), Control::encoder(&node, 0));
    application.set_down(true);
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    let job = encoder.expect("ENCODE-START");
    for number in 0..260 {
        encoder.say_of(
            "STREAM-AVAILABLE",
            &job,
            &format!("Stream-Type: HLS-VOD\nResolution: 2x2-1\nIndex-file: hls/{number}"),
        );
    }
    encoder.say_of("STREAM-CLOSED", &job, "");
    // The end takes the place of one more.
    eventually("the surplus to be counted", || node.metric("events_dropped_total") == 5);
    application.set_down(false);
    within(4 * PATIENCE, "the events", || application.events().len() == 256);
    assert_eq!(application.events()[255]["x-event-type"], "stream-closed");
}

/// Limit: Source media that waits for ffmpeg
#[test]
fn a_job_whose_ffmpeg_falls_128_mib_behind_starts_another() {
    let folder = tempfile::tempdir().unwrap();
    let idler = folder.path().join("ffmpeg");
    fs::write(&idler, "#!/bin/sh\nexec /bin/sleep 100\n")
        .and(fs::set_permissions(&idler, fs::Permissions::from_mode(0o755)))
        .unwrap();
    let settings = [("WEIR_CHANNEL_RESOLUTIONS", "64x36"), ("WEIR_FFMPEG", idler.to_str().unwrap())];
    let node = Node::start(&settings);
    eventually("the encoder", || node.metric("encoders") == 1);

    // Pictures of a mebibyte, so close together that ffmpeg does not count as hung.
    let mut frames = Frames::read(&clip("mkv", &format!("{SOURCES} {USUAL} -bf 0 -an -t 1")), false);
    let mut picture = frames.of(0).next().unwrap().clone();
    picture.data.extend([&(1u32 << 20).to_be_bytes()[..], &vec![0x65; 1 << 20]].concat());
    frames.frames.retain(|frame| frame.kind == 2);
    let head = frames.to_matroska().len();
    frames.frames.extend((0..200).map(|index| Frame { millis: 1000 + 10 * index, ..picture.clone() }));
    let file = frames.to_matroska();
    let path = format!("/one/{}/publish", channel_key("one"));
    let mut publisher = Transport::open(&node, &path).unwrap();
    let (first, rest) = file.split_at(head + (3 << 20));
    publisher.send(first);
    eventually("the job to begin", || node.metric("jobs") == 1 && node.metric("converters") > 0);
    let _ = rest.chunks(1 << 20).try_for_each(|chunk| publisher.client.socket.send(chunk.to_vec().into()));

    eventually("the reason", || node.process.output().contains("cannot keep up"));
    assert_eq!((node.metric("encoder_restarts_total"), node.metric("channels")), (1, 1));
}
