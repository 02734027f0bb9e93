//! What other servers and encoders need of RTMP.

use std::{
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    thread,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use md5::{Digest, Md5};
use serde_json::json;

use super::{servers::*, *};

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|run| run == part)
}

fn field(name: &str, number: f64) -> Vec<u8> {
    [name.as_bytes(), &[0], &number.to_be_bytes()].concat()
}

#[test]
fn mediamtx_sends_h265_to_a_player_that_names_it() {
    let codecs = "-c:v libx265 -preset ultrafast -x265-params keyint=25:open-gop=0:log-level=error -c:a aac";
    let file = clip("mkv", &format!("{SOURCES} -t 30 {codecs}"));
    let mediamtx = MediaMtx::start();
    let _camera = publish(&file, &format!("-f rtsp -rtsp_transport tcp rtsp://127.0.0.1:{}/live/cam", mediamtx.rtsp));
    let node = Node::start(&[]);
    node.put_rule("cam", json!({"match": "cam", "source": mediamtx.read_url("rtmp", "live/cam")}));
    eventually("media", || has_media(&node, "cam"));
    expect_at([http_url(&node, "{}.ts", "cam")], &frame_hashes(&file, "v"));
    expect_no_secrets(&node);
}

#[test]
fn a_restream_declares_its_rates_gets_silence_unless_its_rule_says_no_and_ends_in_order() {
    let file = clip("mp4", &format!("-f lavfi -i testsrc2=size=160x96:rate=30000/1001 -t 60 {USUAL}"));
    let [node, other] = [(); 2].map(|()| Node::start(&[]));
    std::fs::copy(&file, node.data.path().join("mute.mp4")).unwrap();
    let wires = [("silent", None), ("bare", Some(false))].map(|(stream, silent_audio)| {
        let wire = Proxy::recording_clients(other.rtmp_port);
        let url = format!("rtmp://127.0.0.1:{}/{stream}/{}", wire.port, channel_key(stream));
        node.put_rule(
            stream,
            json!({"match": stream, "source": "mute.mp4", "restream": url, "silent_audio": silent_audio}),
        );
        wire
    });
    eventually("media", || has_media(&other, "silent") && has_media(&other, "bare"));
    let [silent, bare] = ["silent", "bare"].map(|stream| {
        let copy = other.data.path().join(format!("{stream}-copy.flv"));
        run(command().args(["-i", &http_url(&other, "{}.flv", stream), "-t", "4", "-c", "copy"]).arg(&copy));
        Decoded::of_file(&copy)
    });
    assert_eq!((silent.codecs.join(" "), bare.codecs.join(" ")), ("h264 aac".into(), "h264".into()));
    assert!((3.5..4.5).contains(&(silent.sound.len() as f64 / 8000.0)) && silent.sound.iter().all(|level| *level == 0));
    let sent = wires[0].recorded();
    for (name, number) in [("framerate", 29.97), ("videocodecid", 7.0), ("audiocodecid", 10.0), ("width", 160.0)] {
        assert!(holds(&sent, &field(name, number)), "{name}");
    }
    assert!(holds(&sent, b"videodatarate") && !holds(&sent, b"FCUnpublish"));

    assert_eq!(node.admin("DELETE", "/api/v1/rules/silent").status, 204);
    eventually("the end", || {
        [&b"FCUnpublish"[..], b"deleteStream"].iter().all(|name| holds(&wires[0].recorded(), name))
    });
}

#[test]
fn a_name_with_a_slash_is_published_with_a_token_and_no_token_gets_around_a_key_check() {
    let node = Node::start(&[]);
    let url = |form: &str, action, stream: &str| {
        let path = form.replace("{}", stream).replace("TOKEN", &token(SECRET, action, stream));
        format!("rtmp://127.0.0.1:{}/{path}", node.rtmp_port)
    };
    let forms = ["{}/TOKEN", "live/{}?key=TOKEN", "{}?tkn=TOKEN"];
    let streams = ["sport/a", "sport/b/c", "sport/d"];
    let send = |url: String| publish(&source(), &format!("-f flv {url}"));
    let _streamers: Vec<_> = forms.iter().zip(streams).map(|(form, stream)| send(url(form, "PUSH", stream))).collect();
    eventually("media", || streams.iter().all(|stream| has_media(&node, stream)));
    expect_at(forms.iter().zip(streams).map(|(form, stream)| url(form, "PULL", stream)), &frame_hashes(&source(), "v"));
    for refused in
        [url("{}/TOKEN", "PULL", "sport/e"), url("sport/e/TOKEN", "PUSH", "sport/a"), url("{}/key", "", "sport/e")]
    {
        assert!(!send(refused).exit_within(PATIENCE).success());
    }
    assert_eq!(node.items("streams").len(), streams.len());

    let application = WebServer::start(|_| (403, String::new()));
    let open = Node::start(&[("WEIR_SECRET", ""), ("WEIR_KEY_VERIFICATION_URL", &application.url)]);
    for path in ["one/a.b.c", "sport/a/a.b.c"] {
        assert!(!send(format!("rtmp://127.0.0.1:{}/{path}", open.rtmp_port)).exit_within(PATIENCE).success());
    }
}

/// Why a server that has the user `me` refuses a `connect`, by the method that its application is named after.
fn refusal(connect: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(connect);
    let said = |name: &str| {
        let value = text.split_once(&format!("&{name}="))?.1;
        value.split(['&', '\0']).next()
    };
    let method = if text.contains("llnw") { "llnw" } else { "adobe" };
    let Some(user) = said("user") else { return Some(format!("[ code=403 need auth; authmod={method} ]")) };
    let head = format!("[ AccessManager.Reject ] : [ authmod={method} ] : ?reason");
    let Some(response) = said("response") else {
        return Some(format!("{head}=needauth&user={user}&salt=s&challenge=c&opaque=o&nonce=n"));
    };
    let hex = |text: String| Md5::digest(text).iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let base64 = |text: String| BASE64_STANDARD.encode(Md5::digest(text));
    let right = match said("cnonce") {
        Some(own) => {
            let [secret, request] = [format!("me:live:{HIDDEN}"), "publish:/llnw/_definst_".into()].map(hex);
            hex(format!("{secret}:n:00000001:{own}:auth:{request}"))
        }
        None => base64(format!("{}o{}", base64(format!("mes{HIDDEN}")), said("challenge")?)),
    };
    (response != right).then(|| format!("{head}=authfailed"))
}

/// Asks for a login, and passes on a connection that has it.
fn guard(mut client: TcpStream, port: u16) -> io::Result<()> {
    let mut sent = vec![0; 1537];
    client.read_exact(&mut sent)?;
    client.write_all(&[&[3][..], &[0; 1536], &sent[1..]].concat())?;
    while !(sent.len() > 3073 && sent.ends_with(&[0, 0, 9])) {
        let mut byte = [0];
        client.read_exact(&mut byte)?;
        sent.extend(byte);
    }
    // Without the marks between ffmpeg's chunks.
    let connect: Vec<_> = sent[3073..].iter().copied().filter(|byte| *byte != 0xc3).collect();
    if let Some(why) = refusal(&connect) {
        let start = b"\x02\0\x06_error\0\x3f\xf0\0\0\0\0\0\0\x05\x03\0\x0bdescription\x02\0";
        let body = [start, &[why.len() as u8][..], why.as_bytes(), &[0, 0, 9]].concat();
        let chunk_size = [2, 0, 0, 0, 0, 0, 4, 1, 0, 0, 0, 0, 0, 0, 16, 0];
        client.write_all(&[&chunk_size[..], &[3, 0, 0, 0, 0, 0, body.len() as u8, 20, 0, 0, 0, 0], &body].concat())?;
        return io::copy(&mut client, &mut io::sink()).map(drop);
    }
    let mut server = TcpStream::connect(("127.0.0.1", port))?;
    server.write_all(&sent)?;
    server.read_exact(&mut [0; 3073])?;
    let (mut from, mut to) = (server.try_clone()?, client.try_clone()?);
    thread::spawn(move || io::copy(&mut from, &mut to));
    io::copy(&mut client, &mut server).map(drop)
}

#[test]
fn a_restream_logs_in_as_ffmpeg_does_and_a_wrong_or_missing_password_is_named() {
    let [node, other] = [(); 2].map(|()| Node::start(&[]));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, port) = (listener.local_addr().unwrap(), other.rtmp_port);
    thread::spawn(move || {
        listener.incoming().flatten().for_each(|client| drop(thread::spawn(move || guard(client, port))))
    });
    let url = |login: &str, method, stream: &str| {
        format!("rtmp://{login}{address}/{method}/{stream}?key={}", channel_key(stream))
    };
    let login = format!("me:{HIDDEN}@");
    let methods = ["adobe", "llnw"];
    let _peers =
        methods.map(|method| publish(&source(), &format!("-f flv {}", url(&login, method, &format!("f{method}")))));
    let mut urls = methods.map(|method| url(&login, method, method)).to_vec();
    urls.extend([url("me:guess@", "adobe", "wrong"), url("", "adobe", "none")]);
    std::fs::copy(source(), node.data.path().join("film.mp4")).unwrap();
    node.put_rule("out", json!({"match": "one", "source": "film.mp4", "restream": urls}));
    eventually("ffmpeg's logins", || has_media(&other, "fadobe") && has_media(&other, "fllnw"));
    eventually("the node's logins", || methods.iter().all(|stream| has_media(&other, stream)));
    await_error(&node, "one", "refused the user or the password");
    await_error(&node, "one", "asks for a login");
    expect_no_secrets(&node);
}
