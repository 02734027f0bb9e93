//! Applications behind redirects, and each version of ffmpeg.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    thread,
};

use weir_testkit::{ffmpeg::*, *};

/// The URL of a server that answers every request with this redirect. Without a target, it is to itself.
fn redirecting(status: u16, target: Option<&str>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let reply =
        format!("HTTP/1.1 {status} Moved\r\nlocation: {}\r\ncontent-length: 0\r\n\r\n", target.unwrap_or("/again"));
    thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            BufReader::new(&socket).lines().map_while(Result::ok).find(String::is_empty);
            let _ = socket.write_all(reply.as_bytes());
        }
    });
    url
}

fn publishes(node: &Node, arguments: &str, pace: &str) -> bool {
    let mut publisher = command();
    publisher.args(["-readrate", pace, "-i"]).arg(clip("flv", &format!("{SOURCES} {USUAL} {arguments}")));
    publisher.args(["-c", "copy", "-f", "flv", &format!("rtmp://127.0.0.1:{}/one/good", node.rtmp_port)]);
    Process::spawn(&mut publisher).exit_within(PATIENCE).success()
}

#[test]
fn a_webhook_names_itself_and_follows_a_307_without_its_password() {
    let application = Application::start("");
    let url = redirecting(307, Some(application.variables()[0].1));
    let node = Node::start(&[("KEY_VERIFICATION_URL", &url), ("WEIR_KEY_VERIFICATION_AUTHORIZATION", "Bearer x")]);
    assert!(publishes(&node, "-t 1", "9"));
    let seen = &application.verifications()[0];
    assert!(seen["user-agent"].starts_with("weir/") && seen["x-streaming-key"] == "good");
    assert!(!seen.contains_key("authorization"));
}

#[test]
fn a_redirect_that_is_not_followed_is_logged_as_one() {
    for (status, reason) in [(302, "only 307 and 308"), (308, "more than 5 times")] {
        let node = Node::start(&[("KEY_VERIFICATION_URL", &redirecting(status, None))]);
        assert!(!publishes(&node, "-t 1", "9"));
        eventually("the reason in the log", || node.process.output().contains(reason));
    }
}

#[test]
fn the_oldest_and_the_newest_ffmpeg_encode_uneven_frames_and_mp3_and_make_previews() {
    for program in [command(), recent()] {
        let application = Application::start("x-resolutions: 80x48-25\r\nx-record: true\r\nx-previews: 64x36, 1\r\n");
        let own = [("WEIR_FFMPEG", program.get_program().to_str().unwrap())];
        let node = Node::start(&[&application.variables()[..], &own].concat());
        let uneven = "-t 4 -vf select='not(between(n,60,64))' -fps_mode vfr -c:a libmp3lame -ar 44100";
        assert!(publishes(&node, uneven, "2"));
        application.expect(1, "stream-closed");
        let signed =
            |kind| format!("/{}?tkn={}", application.expect(1, kind)[0]["x-index-file"], token(SECRET, "PULL", "one"));
        let made = Decoded::of(&node.playlist_at(&signed("HLS-VOD")).download(&[&node]));
        assert!([70, 95].contains(&made.pictures.len()), "{} pictures of 95", made.pictures.len());
        made.expect_tone(2.8);
        assert_eq!(
            Decoded::of(&node.get(&signed("IMG-PREVIEW").replace("index.json", "0.jpg")).bytes).codecs,
            ["mjpeg"]
        );
    }
}
