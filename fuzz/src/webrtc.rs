//! What a WebRTC peer sends: its descriptions, its checks, and its packets once they are decrypted.

use std::{
    iter,
    net::{Ipv4Addr, SocketAddr, SocketAddrV4},
    sync::LazyLock,
    time::{Duration, Instant},
};

use rtc::{
    rtcp::{self, sender_report::SenderReport},
    shared::marshal::{Marshal, Unmarshal},
};
use weir_media::{
    MILLISECOND, TrackAssembler,
    rtp::{Batch, Clock, Codec, Depacketizer, Kind, Tracks},
};
use weir_protocol::webrtc::{
    Egress, Identity, Ingest, Secure, ice,
    sdp::{Agreement, Format, Local, Offer, Purpose, Remote, Simulcast, Trickle, parse_candidate},
    turn,
};

use crate::{joined, lines, messages, samples::serve};

const PEER: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, 1), 9));
const CODECS: [Codec; 5] = [
    Codec::Opus,
    Codec::Vp8,
    Codec::Vp9 { profile: 0 },
    Codec::Av1 { profile: 0 },
    Codec::H264 { profile: [0x42, 0xe0, 0x1f] },
];
const FIRST_TYPE: u8 = 96;

pub fn rtp(input: &[u8]) -> bool {
    static IDENTITY: LazyLock<Identity> = LazyLock::new(|| Identity::generate().unwrap());
    let format = |(payload_type, codec)| Format { codec, payload_type, rtx: Some(payload_type + 10) };
    let formats = (FIRST_TYPE..).zip(CODECS).map(format).collect();
    let layers = Simulcast { rids: vec!["a".into(), "b".into()], mid_id: None, rid_id: 2, repaired_rid_id: Some(3) };
    let simulcast = (input.last() == Some(&u8::MAX)).then_some(layers);
    let agreement = Agreement {
        formats,
        transport_cc: Some(1),
        orientation: Some(5),
        simulcast,
        fingerprint: vec![],
        is_dtls_client: false,
        addresses: vec![],
    };
    let start = Instant::now();
    let mut secure = Secure::new(&IDENTITY, &agreement);
    let mut has_any = false;
    let mut ingest = Ingest::new(&agreement, start);
    let mut egress = Egress::new(&agreement, start);
    let mut depacketizer = Depacketizer::default();
    let mut clock = Clock::new(0);
    let mut stamper = weir_media::Stamper::new(4000 * MILLISECOND, 0, None);
    let mut assembler = TrackAssembler::default();
    for (millis, mut datagram) in (0..).step_by(100).zip(messages(input)) {
        let now = start + Duration::from_millis(millis);
        if datagram.get(1).is_some_and(|kind| (192..224).contains(kind)) {
            let packets = rtcp::packet::unmarshal(&mut datagram).unwrap_or_default();
            ingest.read_rtcp(&packets, now);
            egress.read_rtcp(&packets, &mut secure, now);
        } else if let Ok(packet) = rtc::rtp::Packet::unmarshal(&mut datagram) {
            ingest.read_rtp(&packet, now);
        }
        ingest.feedback(now).0.iter().for_each(|packets| drop(rtcp::packet::marshal(packets)));
        for batch in iter::from_fn(|| ingest.next_batch()) {
            let batch = Batch::parse(batch.bytes().clone()).unwrap();
            stamper.batch(&batch, millis as i64 * MILLISECOND);
            egress.take(&batch, &mut secure, now);
            egress.transmit(&mut secure, now);
            let _ = depacketizer.push(&batch, clock.time_of(&batch, millis as i64 * MILLISECOND), &mut assembler);
            has_any = true;
        }
    }
    serve(&mut assembler) || has_any
}

pub fn rtp_seeds() -> Vec<Vec<u8>> {
    let keyframes: [&[u8]; 5] = [
        b"\xfc\0",
        b"\x10\x10\0\0\x9d\x01\x2a\0\x05\xd0\x02",
        b"\x0c\x82\x49\x83\x42\0\x09\xf0\x05\xf6",
        b"\x08\x02\x08\0\x02\x30\x10",
        b"\x78\0\x04\x67\x42\0\x1e\0\x02\x68\xce\0\x02\x65\x88",
    ];
    let seed = |(payload_type, payload): (u8, &'static [u8])| {
        let packet = |sequence_number: u16| {
            let timestamp = u32::from(sequence_number) * 3000;
            let mut header = rtc::rtp::Header {
                version: 2,
                marker: true,
                payload_type,
                sequence_number,
                timestamp,
                ..Default::default()
            };
            header.set_extension(1, sequence_number.to_be_bytes().to_vec().into()).unwrap();
            rtc::rtp::Packet { header, payload: payload.into() }.marshal().unwrap()
        };
        joined([packet(1), SenderReport::default().marshal().unwrap(), packet(3), packet(2)])
    };
    (FIRST_TYPE..).zip(keyframes).map(seed).collect()
}

pub fn stun(input: &[u8]) -> bool {
    let now = Instant::now();
    let (query, _) = ice::AddressQuery::start();
    let mut allocation = turn::Allocation::new("user".into(), "password".into(), now);
    for datagram in messages(input) {
        drop((
            ice::Check::parse(datagram).and_then(|mut check| check.answer("password", PEER)),
            query.read_answer(datagram),
        ));
        // An answer counts only under its request's transaction id.
        let mut answer = datagram.to_vec();
        if let Some((id, request)) = answer.get_mut(8..20).zip(allocation.poll(now)) {
            id.copy_from_slice(&request[8..20]);
        }
        drop((allocation.read(&answer, now), allocation.permit(PEER.ip())));
    }
    ice::is_stun(input)
}

pub fn stun_seeds() -> Vec<Vec<u8>> {
    let message = |kind: &[u8], attributes: &[u8]| {
        [kind, &[0, attributes.len() as u8], b"\x21\x12\xa4\x42", &[0; 12], attributes].concat()
    };
    let challenge = message(b"\x01\x13", b"\0\x09\0\x04\0\0\x04\x01\0\x14\0\x04home\0\x15\0\x04once");
    let allocated = message(b"\x01\x03", b"\0\x16\0\x08\0\x01\x12\x34\x01\x02\x03\x04");
    let data = message(b"\0\x17", b"\0\x12\0\x08\0\x01\x12\x34\x01\x02\x03\x04\0\x13\0\x04data");
    vec![message(b"\0\x01", b"\0\x06\0\x04a:bc"), joined([&challenge, &allocated]), joined([allocated, data])]
}

fn local() -> Local {
    let credentials = ice::Credentials { ufrag: "ufrag".into(), password: "p".repeat(24) };
    Local { credentials, fingerprint: vec![0xab; 32], candidates: vec![ice::Candidate::Host(PEER)] }
}

fn purposes() -> [Purpose; 2] {
    let tracks = Tracks { audio: Some(Codec::Opus), video: Some(CODECS[4]) };
    [Purpose::receive(&Kind::BOTH, &["h264", "vp8", "vp9", "av1"]), Purpose::Send(tracks)]
}

/// Nothing in an offer may add a line to the answer.
pub fn sdp(input: &[u8]) -> bool {
    let Some(text) = lines(input).next() else { return false };
    drop((
        Trickle::parse(text),
        parse_candidate(text),
        purposes().map(|purpose| Offer::new(purpose, 1).read_answer(text)),
    ));
    let Ok(remote) = Remote::parse(text) else { return false };
    let answers: Vec<_> = purposes().iter().filter_map(|purpose| remote.answer(purpose, &local()).ok()).collect();
    for line in answers.iter().flat_map(|(answer, _)| answer.split_terminator("\r\n")) {
        assert!(line.get(1..2) == Some("=") && !line.contains(['\r', '\n']), "{line:?}");
    }
    !answers.is_empty()
}

pub fn sdp_seeds() -> Vec<Vec<u8>> {
    purposes().map(|purpose| Offer::new(purpose, 1).write(&local()).replace("a=ice-lite\r\n", "").into_bytes()).into()
}
