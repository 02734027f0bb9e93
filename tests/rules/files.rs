//! Stored files that are not on the node's own disk.

use weir_testkit::*;

use super::*;

fn expect_plays(node: &Node, name: &str, source: &Path) {
    let mut viewer = node.watch(&format!("{name}.mp4"), "").play_all();
    viewer.until("on_stop");
    assert_eq!(Decoded::of(&viewer.binaries.concat()).pictures, Decoded::of_file(source).pictures);
}

#[test]
fn a_file_and_a_playlist_on_another_node_play_and_a_miss_is_remembered() {
    let redis = Redis::start();
    let [holder, other] = Node::cluster(&redis, &[("WEIR_PUBLIC_PLAY", "true")]);
    let source = piece(0, 3);
    fs::copy(&source, holder.data.path().join("film.mkv")).unwrap();
    run(command()
        .arg("-i")
        .arg(&source)
        .args(["-c", "copy", "-hls_time", "1"])
        .arg(holder.data.path().join("list.m3u8")));
    expect_plays(&other, "film", &source);
    expect_plays(&other, "list", &source);
    // Were each of these a search of all nodes, the allowance for those would run out.
    assert!((0..300).all(|_| other.get("/hls/a/b/c/0.ts").status == 404));
}

#[test]
fn a_node_alone_knows_of_any_number_of_streams_that_they_are_missing() {
    let node = Node::start(&[("WEIR_PUBLIC_PLAY", "true")]);
    assert!((0..300).all(|number| node.get(&format!("/json_{number}.js")).status == 404));
}

#[test]
fn a_file_that_was_put_into_a_bucket_plays() {
    let s3 = S3::start();
    let source = piece(0, 3);
    s3.put("films/one.mkv", &fs::read(&source).unwrap());
    expect_plays(&Node::start(&s3.variables()), "films/one", &source);
}

#[test]
fn a_stored_playlist_that_cannot_be_read_is_not_taken_for_a_live_stream() {
    let closed = format!("http://127.0.0.1:{}", free_port());
    let node = Node::start(&[("WEIR_S3_BUCKET", "media"), ("WEIR_S3_ENDPOINT", &closed), ("WEIR_PUBLIC_PLAY", "true")]);
    let response = node.get("/hls/one/id/master.m3u8");
    assert!(response.status == 503 && response.body.contains("storage"), "{}", response.body);
}

#[test]
fn a_file_that_a_rule_names_plays_only_through_the_rule() {
    let redis = Redis::start();
    let nodes: [Node; 2] = Node::cluster(&redis, &[]);
    let source = piece(0, 3);
    for name in ["premiere", "slate", "trailer"] {
        fs::copy(&source, nodes[0].data.path().join(format!("{name}.mkv"))).unwrap();
    }
    nodes[0].put_rule("a", serde_json::json!({"match": "a", "source": "premiere.mkv", "backup": ["slate"]}));
    for node in &nodes {
        eventually("the rule", || node.items("rules").len() == 1);
        for name in ["premiere", "premiere.mkv", "slate", "slate.mkv"] {
            let tkn = token(SECRET, "PULL", name);
            assert_eq!(node.get(&format!("/json_{name}.js?tkn={tkn}")).status, 404, "{name}");
            assert_eq!(Transport::open(node, &format!("/{name}.mp4?tkn={tkn}")).err(), Some(Some(404)), "{name}");
        }
        expect_plays(node, "trailer", &source);
    }
    assert!(!Decoded::of(&nodes[1].playlist("a").download(&[&nodes[1]])).pictures.is_empty());
}

#[test]
fn the_segments_of_a_playlist_that_a_rule_names_play_only_through_the_rule() {
    let redis = Redis::start();
    let nodes: [Node; 2] = Node::cluster(&redis, &[]);
    let source = piece(0, 3);
    let folder = nodes[0].data.path().join("films");
    fs::create_dir(&folder).unwrap();
    for name in ["premiere", "slate", "trailer"] {
        let playlist = folder.join(format!("{name}.m3u8"));
        run(command().arg("-i").arg(&source).args(["-c", "copy", "-hls_time", "1"]).arg(playlist));
    }
    let rule = serde_json::json!({"match": "a", "source": "films/premiere.m3u8", "backup": ["films/slate"]});
    nodes[0].put_rule("a", rule);
    for node in &nodes {
        eventually("the rule", || node.items("rules").len() == 1);
        let open = |name: &str| Transport::open(node, &format!("/{name}.mp4?tkn={}", token(SECRET, "PULL", name)));
        for name in ["films/premiere0", "films/premiere1.ts", "films/slate0"] {
            assert_eq!(open(name).err(), Some(Some(404)), "{name}");
        }
        assert!(open("films/trailer0").is_ok());
    }
    assert!(!Decoded::of(&nodes[1].playlist("a").download(&[&nodes[1]])).pictures.is_empty());
}

#[test]
fn a_file_that_the_bucket_refuses_is_not_taken_for_missing() {
    let bucket = WebServer::start(|_| (200, "<ListBucketResult></ListBucketResult>".into()));
    let node = Node::start(&[("WEIR_S3_BUCKET", "media"), ("WEIR_S3_ENDPOINT", &bucket.url)]);
    eventually("a listing", || node.api("usage")["partial"] == false && node.items("recordings").is_empty());
    bucket.answer(403, "");
    assert_eq!(node.get(&format!("/hls/a/id/2x2-1/0.ts?tkn={}", token(SECRET, "PULL", "a"))).status, 503);
}
