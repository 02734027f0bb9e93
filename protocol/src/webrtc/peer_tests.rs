//! What other people's WebRTC clients and TURN servers do.

use std::time::Instant;

use rtc::stun::{attributes::*, integrity::MessageIntegrity, message::*};
use weir_media::rtp::Kind;

use super::{
    CRYPTO, ice,
    sdp::{Local, Purpose, Remote},
    turn::{Allocation, TurnEvent},
};

fn answer(codecs: &[&str], feedback: &str) -> String {
    let offer = format!(
        "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\nm=video 9 UDP/TLS/RTP/SAVPF 96 102\r\nc=IN IP4 0.0.0.0\r\n\
         a=mid:0\r\na=sendonly\r\na=fingerprint:sha-256 AB\r\na=rtpmap:96 VP8/90000\r\na=rtpmap:102 H264/90000\r\n\
         a=fmtp:102 packetization-mode=1;profile-level-id=42e01f\r\n{feedback}"
    );
    let credentials = ice::Credentials { ufrag: "name".into(), password: "password".into() };
    let local = Local { credentials, fingerprint: vec![1], candidates: Vec::new() };
    Remote::parse(&offer).unwrap().answer(&Purpose::receive(&Kind::BOTH, codecs), &local).unwrap().0
}

#[test]
fn a_whip_answer_takes_the_nodes_preferred_codec_whatever_the_offers_order() {
    assert!(answer(&["h264", "vp8"], "").contains("SAVPF 102\r\n"));
    assert!(answer(&["av1", "vp8", "h264"], "").contains("SAVPF 96\r\n"));
}

#[test]
fn an_answer_lists_only_feedback_that_was_offered() {
    for (offered, expected) in [
        ("a=rtcp-fb:96 nack\r\n", &[][..]),
        ("a=rtcp-fb:102 nack pli\r\n", &["102 nack pli"]),
        ("a=rtcp-fb:* nack\r\na=rtcp-fb:102 goog-remb\r\n", &["102 nack"]),
    ] {
        let answer = answer(&["h264"], offered);
        assert_eq!(answer.lines().filter_map(|line| line.strip_prefix("a=rtcp-fb:")).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_permission_that_meets_a_stale_nonce_is_asked_for_again_once() {
    let reply = |request: &[u8], class| {
        let request = ice::read(request).unwrap();
        ice::begin(MessageType::new(request.typ.method, class), request.transaction_id)
    };
    let challenge = |request: &[u8], number: u8, nonce: &[u8]| {
        let mut error = reply(request, CLASS_ERROR_RESPONSE);
        error.add(ATTR_ERROR_CODE, &[0, 0, 4, number]);
        error.add(ATTR_REALM, b"realm");
        error.add(ATTR_NONCE, nonce);
        error.raw
    };
    let now = Instant::now();
    let mut allocation = Allocation::new("user".into(), "password".into(), now);
    let first = allocation.poll(now).unwrap();
    allocation.read(&challenge(&first, 1, b"old"), now);
    let mut granted = reply(&allocation.poll(now).unwrap(), CLASS_SUCCESS_RESPONSE);
    ice::put_address(&mut granted, ATTR_XOR_RELAYED_ADDRESS, "192.0.2.1:5000".parse().unwrap()).unwrap();
    let [user, realm, password] = ["user", "realm", "password"].map(String::from);
    let key = MessageIntegrity::long_term_integrity_key(user, realm, password, CRYPTO.crypto()).unwrap();
    allocation.read(&ice::finish(granted, Some(&key)).unwrap(), now);

    let peer = "192.0.2.9".parse().unwrap();
    let asked = allocation.permit(peer).unwrap();
    let Some(TurnEvent::Resend(again)) = allocation.read(&challenge(&asked, 38, b"new"), now) else { panic!() };
    let request = ice::read(&again).unwrap();
    assert_eq!(request.get(ATTR_NONCE).unwrap(), b"new");
    assert_eq!(ice::get_address(&request, ATTR_XOR_PEER_ADDRESS).unwrap().ip(), peer);
    assert!(allocation.read(&challenge(&again, 38, b"newer"), now).is_none());
}
