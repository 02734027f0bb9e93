//! Faults of the bucket, which cost at most a gap in a recording.

use std::fs;

use weir_testkit::{ffmpeg::*, *};

use super::{obs_like, streamer};

const KEY: [(&str, &str); 3] =
    [("WEIR_S3_ACCESS_KEY", "id"), ("WEIR_S3_SECRET_KEY", "hush"), ("WEIR_S3_SESSION_TOKEN", "own-token")];

fn recorder(bucket: &Bucket, more: &[(&str, &str)]) -> Node {
    let own =
        [("WEIR_S3_BUCKET", "media.example.com"), ("WEIR_S3_ENDPOINT", &bucket.url), ("WEIR_CHANNEL_RECORD", "true")];
    let node = Node::start(&[&own, more].concat());
    eventually("the encoder", || node.metric("encoders") == 1);
    node
}

/// The live rendition of the channel.
fn rendition(node: &Node) -> String {
    eventually("a rendition", || {
        node.items("channels").first().is_some_and(|channel| channel["renditions"][0].is_string())
    });
    node.items("channels")[0]["renditions"][0].as_str().unwrap().into()
}

/// The playlist in the bucket, and its segments there.
fn recording(bucket: &Bucket) -> (String, Vec<u8>) {
    let playlist = String::from_utf8(bucket.file("/vod-0.m3u8").unwrap().1).unwrap();
    let segments = playlist.lines().filter(|line| line.ends_with(".ts"));
    let data = segments.flat_map(|name| bucket.file(&format!("/{name}")).unwrap().1).collect();
    (playlist, data)
}

#[test]
fn what_the_bucket_refuses_is_served_from_the_spool_and_stored_after_a_restart() {
    let bucket = Bucket::start();
    let mut node = recorder(&bucket, &KEY);
    bucket.fail_with(Some(429));
    let mut publisher = Process::spawn(&mut streamer(16, &node.rtmp_url("one")));
    eventually("a refusal", || node.metric("storage_retries_total") > 0);
    bucket.fail_with(Some(503));
    let folder = format!("/hls/one/{}/320x180-25", node.items("channels")[0]["stream_id"].as_str().unwrap());
    let signed = |name: &str| format!("{folder}/{name}?tkn={}", token(SECRET, "PULL", "one"));
    assert!(publisher.exit_within(PATIENCE).success());
    within(2 * PATIENCE, "the end", || node.get(&signed("live.m3u8")).body.contains("ENDLIST"));
    assert_eq!([node.get(&signed("0.ts")).status, node.get(&signed("99.ts")).status], [200, 404]);

    node.restart();
    assert!(node.metric("spool_bytes") > 0 && bucket.file("").is_none());
    bucket.fail_with(None);
    eventually("the spool to empty", || node.metric("spool_bytes") == 0);
    Decoded::of(&recording(&bucket).1).expect_part_of(&Decoded::of_file(&obs_like(16)), 375);
    let [segment, playlist] =
        ["/0.ts", "/vod-0.m3u8"].map(|name| bucket.file(&format!("/media.example.com{folder}{name}")).unwrap().0);
    assert_eq!(
        [
            &segment["cache-control"],
            &playlist["cache-control"],
            &segment["content-type"],
            &segment["x-amz-security-token"]
        ],
        ["max-age=31536000, immutable", "no-cache", "video/mp2t", "own-token"]
    );
}

#[test]
fn live_viewers_get_every_segment_while_the_bucket_takes_none() {
    let bucket = Bucket::start();
    bucket.delay_uploads(seconds(600));
    let node = recorder(&bucket, &KEY);
    let _publisher = Process::spawn(&mut streamer(60, &node.rtmp_url("one")));
    let mut viewer = node.pull(&rendition(&node));
    (0..12).for_each(|_| assert!(!viewer.take_bytes().is_empty()));
    assert!(bucket.file("").is_none());
}

/// Limit: Files that wait for the bucket
#[test]
fn a_full_spool_costs_a_counted_gap_and_the_recording_goes_on() {
    let bucket = Bucket::start();
    let node = recorder(&bucket, &[&KEY[..], &[("WEIR_S3_SPOOL_SIZE", "1MiB")]].concat());
    let mut publisher = Process::spawn(&mut streamer(180, &node.rtmp_url("one")));
    eventually("the recording", || bucket.file("/vod-0.m3u8").is_some());
    bucket.fail_with(Some(503));
    within(3 * PATIENCE, "a gap", || node.metric("storage_gaps_total") > 0);
    assert!(node.metric("spool_bytes") <= 1 << 20);
    bucket.fail_with(None);
    eventually("the recording to go on", || recording(&bucket).0.contains("#EXT-X-DISCONTINUITY\n"));
    assert!(publisher.is_running() && node.process.output().contains("the spool is full"));
}

#[test]
fn a_web_identity_is_traded_for_a_key() {
    let bucket = Bucket::start();
    let identity = tempfile::NamedTempFile::new().unwrap();
    fs::write(&identity, "identity").unwrap();
    let role = [
        ("AWS_WEB_IDENTITY_TOKEN_FILE", identity.path().to_str().unwrap()),
        ("AWS_ROLE_ARN", "arn:aws:iam::1:role/weir"),
        ("WEIR_S3_STS_ENDPOINT", &bucket.url),
    ];
    let node = recorder(&bucket, &role);
    let _publisher = Process::spawn(&mut streamer(16, &node.rtmp_url("one")));
    eventually("a file", || bucket.file("").is_some());
    let (headers, _) = bucket.file("").unwrap();
    assert!(headers["x-amz-security-token"] == "traded-token" && headers["authorization"].contains("traded-id"));
}
