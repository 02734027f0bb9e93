use std::net::Ipv4Addr;

use super::{
    message::{Decoder, Unit},
    *,
};

#[test]
fn input_means_the_same_however_it_is_cut() {
    let mut input = b"\r\nRTSP/1.0 200 OK\nContent-length: 3\n\n$\n\n".to_vec();
    interleave(&mut input, 2, &[b'$'; 300]);
    interleave(&mut input, 0, &[]);
    input.extend(b"OPTIONS * RTSP/1.0\r\nCSeq: 4\r\n\r\n");
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let (mut decoder, mut rest, mut heard) = (Decoder::default(), &input[..], Vec::new());
        while let Some(mut piece) = rest.split_off(..rng.usize(1..40).min(rest.len())).filter(|piece| !piece.is_empty())
        {
            while let Some(unit) = decoder.next(&mut piece).unwrap() {
                heard.push(match unit {
                    Unit::Packet { channel, data } => format!("{channel}: {}", data.len()),
                    Unit::Message(message) => {
                        format!("{:?} {:?} {}", message.status(), message.header("cseq"), message.body.len())
                    }
                    Unit::Junk => "junk".into(),
                });
            }
        }
        assert_eq!(heard, ["Some(200) None 3", "2: 300", "0: 0", "None Some(\"4\") 0"]);
    }
}

#[test]
fn each_way_to_join_a_track_to_a_url_names_the_same_stream_and_token() {
    for (url, authorization) in [
        ("rtsp://node/a%20b/c/trackID=1?tkn=t/", None),
        ("rtsp://node:1/a%20b/c?x=1&tkn=t/trackID=1", Some("Basic dTpvdGhlcg==")),
        ("/a%20b/c//trackID=1", Some("basic dTp0")),
    ] {
        let (target, track) = Target::read(url, authorization);
        assert_eq!((target.stream.as_str(), target.token.as_str(), track), ("a b/c", "t", Some(1)), "{url}");
    }
}

#[test]
fn a_password_follows_a_redirect_only_to_its_own_host_and_never_out_of_tls() {
    let address = Address::parse("rtsp://me:secret@nvr/a").unwrap();
    let has_user = |location| address.redirected(location).unwrap().user.is_some();
    assert_eq!(["/b", "rtsp://NVR:8554/b", "rtsp://other/b"].map(has_user), [true, true, false]);
    assert!(Address::parse("rtsps://me:secret@nvr/a").unwrap().redirected("rtsp://nvr/a").is_none());
}

#[test]
fn a_client_without_udp_gets_its_next_offer() {
    let offers = "RTP/AVP;unicast;client_port=4-5,RTP/AVP/TCP;interleaved=6";
    assert_eq!(Delivery::choose(offers, 0, Some(Ipv4Addr::LOCALHOST.into())), Some(Delivery::Udp([4, 5])));
    assert_eq!(Delivery::choose(offers, 0, None), Some(Delivery::Interleaved([6, 7])));
}

#[test]
fn sound_that_the_camera_refuses_is_left_out_and_a_keepalive_answers_a_new_nonce() {
    let mut client = Client::new(Address::parse("rtsp://me:secret@camera/a").unwrap(), Vec::new(), 1);
    let mut answer = |status: u16, rest: &str| {
        assert!(matches!(client.read(format!("RTSP/1.0 {status} A\r\n{rest}").as_bytes(), 0), Ok(Progress::GoesOn)));
        String::from_utf8(client.take_output()).unwrap()
    };
    answer(501, "\r\n");
    let description = "m=audio 0 RTP/AVP 0\na=control:s\nm=video 0 RTP/AVP 96\na=rtpmap:96 H264/90000\na=control:v\n";
    assert!(
        answer(200, &format!("Content-Length: {}\r\n\r\n{description}", description.len()))
            .starts_with("SETUP rtsp://camera/a/v ")
    );
    assert!(answer(200, "Session: 5;timeout=8\r\n\r\n").starts_with("SETUP rtsp://camera/a/s "));
    assert!(answer(500, "\r\n").starts_with("PLAY rtsp://camera/a "));
    assert_eq!(answer(200, "\r\n"), "");
    let again = answer(401, "WWW-Authenticate: Digest nonce=\"new\"\r\n\r\n");
    assert!(
        again.starts_with("OPTIONS") && again.contains("Session: 5\r\n") && again.contains("nonce=\"new\""),
        "{again}"
    );
    assert_eq!((client.is_playing(), client.keepalive_interval().as_secs()), (true, 4));
}
