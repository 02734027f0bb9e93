//! What a paid service needs: an identity provider, the application's word, bans, viewer counts and usage.

mod admin;
mod agreement;
mod application;
mod bans;
mod billing;
mod restrictions;
mod tokens;
mod usage;
mod viewers;

use std::fs;

use serde_json::Value;
use weir_testkit::{ffmpeg::*, *};

/// A stream that every face can play, and that has segments already.
fn live(node: &Node, stream: &str) -> Transport {
    let mut publisher = node.publish(&format!("{stream}.mkv"));
    publisher.send(&fs::read(clip("mkv", &format!("{SOURCES} {USUAL} -bf 0 -an -t 6 -live 1"))).unwrap());
    node.playlist(stream);
    publisher
}

pub fn token_with(claims: Value) -> String {
    sign(SECRET, &expiring(claims))
}

/// A fragment client, or the error that it was refused with.
pub fn ask(node: &Node, action: &str, stream: &str, token: &str) -> Result<Client, String> {
    let mut client = node.connect();
    client.say(&format!("{action}:stream={}&auth={token}", encode(stream)));
    match client.hear() {
        Heard::Text(kind, _) if kind == "OK" => Ok(client),
        Heard::Text(_, mut params) => Err(params.remove("message").unwrap()),
        other => Err(format!("{other:?}")),
    }
}

/// Passes over media, and returns the error that the client is closed with.
#[track_caller]
fn last_word(client: &mut Client) -> String {
    loop {
        match client.hear() {
            Heard::Fragment(_) => {}
            Heard::Text(_, mut params) => return params.remove("message").unwrap(),
            other => panic!("wanted an error, got {other:?}"),
        }
    }
}

/// Tries to play `a` on every face, and returns what each said: a status, or else whether it was let in.
fn try_every_face(node: &Node, token: &str) -> Vec<(&'static str, Result<(), String>)> {
    let by_status = |status: u16| if status < 300 { Ok(()) } else { Err(status.to_string()) };
    let bearer = format!("Bearer {token}");
    let whep =
        send("POST", node.port, "/whep/a", &[("authorization", &bearer), ("content-type", "application/sdp")], OFFER);
    let mut signaling = Signaling::connect(node);
    signaling.say(&format!("PLAY\nRequest-ID: 1\nStream-ID: a\nAuth: {token}"));
    let signaled = signaling.hear();
    let url = format!("rtmp://127.0.0.1:{}/a/{token}", node.rtmp_port);
    let rtmp = command()
        .args(["-probesize", "32", "-i", &url, "-frames:v", "1", "-c", "copy", "-f", "null", "-"])
        .output()
        .unwrap();
    let url = format!("srt://127.0.0.1:{}?streamid=read:a:{token}", node.srt_port);
    let srt = command()
        .args(["-probesize", "2000", "-i", &url, "-frames:v", "1", "-c", "copy", "-f", "null", "-"])
        .output()
        .unwrap();
    vec![
        ("srt", if srt.status.success() { Ok(()) } else { Err("rejected".into()) }),
        ("fragments", ask(node, "PULL", "a", token).map(drop)),
        (
            "frames",
            Transport::open(node, &format!("/a.mp4?tkn={token}"))
                .map(drop)
                .map_err(|status| status.unwrap().to_string()),
        ),
        ("http", by_status(request("HEAD", node.port, &format!("/a.ts?tkn={token}"), &[]).status)),
        ("hls", by_status(node.get(&format!("/hls/a/index.m3u8?tkn={token}")).status)),
        // The offer has no H.264, which matters only to a viewer that has been let in.
        ("whep", if whep.status == 422 { Ok(()) } else { by_status(whep.status) }),
        ("signaling", if signaled.starts_with("OK") { Ok(()) } else { Err(signaled) }),
        ("rtmp", if rtmp.status.success() { Ok(()) } else { Err(String::from_utf8(rtmp.stderr).unwrap()) }),
    ]
}

/// Every face refuses, with this status or these words.
#[track_caller]
fn expect_refusals(node: &Node, token: &str, signs: &[&str]) {
    for (face, outcome) in try_every_face(node, token) {
        let refusal = outcome.expect_err(face);
        assert!(face == "srt" || signs.iter().any(|sign| refusal.contains(sign)), "{face}: {refusal}");
    }
}

#[track_caller]
fn expect_welcome(node: &Node, token: &str) {
    try_every_face(node, token).into_iter().for_each(|(face, outcome)| outcome.expect(face));
}
