//! Rules that hold between two times, and stored files that play by the clock.

use std::time::{Duration, SystemTime};

use serde_json::json;

use super::*;

const FRAME: Duration = Duration::from_millis(40);

fn date(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}

/// A new viewer's first picture must be one that the clock has given within the last seconds.
#[track_caller]
fn expect_on_time(node: &Node, stream: &str, file: &Path, start: SystemTime) {
    let pictures = frame_hashes(file, "v");
    let frames_since = || (start.elapsed().unwrap().as_millis() / FRAME.as_millis()) as usize;
    // A busy node may lag, and catches up. One that began the file anew never does.
    eventually("the file to be where the clock has it", || {
        let earliest = frames_since().saturating_sub(50);
        let viewer = Viewer::start(&http_url(node, "{}.ts", stream));
        eventually("a picture", || !viewer.pictures().is_empty());
        let (first, latest) = (viewer.pictures().remove(0), frames_since());
        latest - earliest < 200 && (earliest..=latest).any(|number| pictures[number % pictures.len()] == first)
    });
}

#[test]
fn a_file_plays_where_the_clock_has_it_and_goes_on_there_when_its_node_drains() {
    let redis = Redis::start();
    let film = clip("mp4", &format!("{SOURCES} -t 300 -preset ultrafast -g 25 -c:a aac -b:a 16k"));
    let start_node = || {
        let [node] = Node::cluster(&redis, &[]);
        std::fs::copy(&film, node.data.path().join("film.mp4")).unwrap();
        node
    };
    let mut a = start_node();
    let start = SystemTime::now() - seconds(40);
    a.put_rule("premiere", json!({"match": "premiere", "source": "film.mp4", "start": date(start), "loop": false}));
    a.put_rule(
        "over",
        json!({"match": "over", "source": "film.mp4", "start": date(start - seconds(300)), "loop": false}),
    );
    a.put_rule("again", json!({"match": "again", "source": "film.mp4", "start": date(start - seconds(900))}));
    a.put_rule("plain", json!({"match": "plain", "source": "film.mp4"}));
    await_jobs(&a, "pull", "connected", 3);
    await_jobs(&a, "pull", "finished", 1);
    eventually("media", || ["premiere", "again", "plain"].iter().all(|stream| has_media(&a, stream)));
    assert_eq!(a.items("streams").len(), 3);
    expect_on_time(&a, "premiere", &film, start);
    expect_on_time(&a, "again", &film, start);

    let b = start_node();
    let pictures = frame_hashes(&film, "v");
    let place = |node: &Node| {
        let viewer = Viewer::start(&http_url(node, "{}.ts", "plain"));
        eventually("a picture", || !viewer.pictures().is_empty());
        pictures.iter().position(|picture| *picture == viewer.pictures()[0]).unwrap()
    };
    eventually("the file to get on", || place(&a) >= 200);
    a.process.signal(Signal::TERM);
    await_jobs(&b, "pull", "connected", 3);
    a.process.exit_within(3 * PATIENCE);
    assert!(place(&b) >= 200);
    expect_on_time(&b, "premiere", &film, start);

    let earlier = start - seconds(30);
    b.put_rule("again", json!({"match": "again", "source": "film.mp4", "start": date(earlier)}));
    expect_on_time(&b, "again", &film, earlier);
}

#[test]
fn a_rule_holds_only_between_its_times_and_a_file_that_plays_once_ends_its_stream() {
    let short = clip("mp4", &format!("{SOURCES} -t 3 {USUAL}"));
    let folder = tempfile::tempdir().unwrap();
    let settings = folder.path().join("weir.toml");
    let past = "[[rules]]\nmatch = 'past'\nsource = 'short.mp4'\nstart = 2001-01-01T00:00:00+02:00\nend = 2002-01-01T00:00:00Z";
    std::fs::write(&settings, past).unwrap();
    let node = Node::start(&[("WEIR_CONFIG", settings.to_str().unwrap())]);
    std::fs::copy(&short, node.data.path().join("short.mp4")).unwrap();
    let start = SystemTime::now() + seconds(3);
    let set = format!("rules set show --match show --source short.mp4 --start {} --url", date(start));
    run(weir().args(set.split(' ')).arg(format!("http://127.0.0.1:{}", node.admin_port)));
    node.put_rule("later", json!({"match": "later", "source": "short.mp4", "start": "2999-01-01T00:00:00Z"}));
    node.put_rule("once", json!({"match": "once", "source": "short.mp4", "loop": false, "record": true}));
    eventually("the show", || has_media(&node, "show"));
    assert!(SystemTime::now() >= start);
    // It loops without a seam.
    let pictures = frame_hashes(&short, "v");
    let viewer = Viewer::start(&http_url(&node, "{}.ts", "show"));
    eventually("two turns", || viewer.pictures().len() > 2 * pictures.len());
    let seen = viewer.pictures();
    let first = pictures.iter().position(|picture| *picture == seen[0]).unwrap();
    assert!(pictures.iter().cycle().skip(first).zip(&seen).all(|(own, seen)| own == seen));

    let end = SystemTime::now() + seconds(2);
    node.put_rule("show", json!({"match": "show", "source": "short.mp4", "start": date(start), "end": date(end)}));
    eventually("every stream to end", || node.items("streams").is_empty());
    assert!(SystemTime::now() >= end);
    await_jobs(&node, "pull", "finished", 1);
    eventually("the other jobs to end", || jobs(&node, "pull").len() == 1);
    assert_eq!(node.items("rules").len(), 4);
}
