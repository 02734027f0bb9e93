use std::{
    iter,
    time::{Duration, Instant},
};

use rtc::{
    rtcp::{
        payload_feedbacks::picture_loss_indication::PictureLossIndication,
        sender_report::SenderReport,
        transport_feedbacks::{
            transport_layer_cc::TransportLayerCc,
            transport_layer_nack::{NackPair, TransportLayerNack},
        },
    },
    rtp,
};
use weir_media::rtp::{Batch, BatchWriter, Codec, Kind, Packet, SyncPoint, Tracks};

use super::{
    sdp::{Agreement, Format, Local, Offer, Purpose, Remote, SdpError, Trickle},
    signaling::{Addressed, ClientMessage, Code, ServerMessage},
    *,
};

const KEYFRAME: &[u8] = &[0x10, 0x00, 7];
const DELTA: &[u8] = &[0x10, 0x01, 7];
const VP8: Tracks = Tracks { audio: None, video: Some(Codec::Vp8) };

pub(super) fn agreement(fingerprint: &[u8], is_dtls_client: bool) -> Agreement {
    let formats = vec![Format { codec: Codec::Vp8, payload_type: 96, rtx: Some(97) }];
    Agreement {
        formats,
        transport_cc: Some(1),
        orientation: None,
        simulcast: None,
        fingerprint: fingerprint.into(),
        is_dtls_client,
        addresses: vec![],
    }
}

pub(super) fn deliver(from: &mut Secure, to: &mut Secure) -> Result<Vec<Plain>, SecureError> {
    let datagrams = from.take_datagrams();
    datagrams.runs(1).filter_map(|(datagram, _)| to.read(datagram, Instant::now()).transpose()).collect()
}

pub(super) fn connect(expected_by_server: Option<&[u8]>) -> Result<(Secure, Secure), SecureError> {
    let identity = Identity::generate().unwrap();
    let mut server = Secure::new(&identity, &agreement(expected_by_server.unwrap_or(&identity.fingerprint), false));
    let mut client = Secure::new(&identity, &agreement(&identity.fingerprint, true));
    client.path_found(Instant::now())?;
    for _ in 0..4 {
        deliver(&mut client, &mut server)?;
        deliver(&mut server, &mut client)?;
    }
    assert!(server.is_connected() && client.is_connected());
    Ok((server, client))
}

fn batch(sequence: u16, timestamp: u32, payload: &[u8], sync: Option<SyncPoint>) -> Batch {
    let mut writer = BatchWriter::new(Codec::Vp8);
    writer.push(Packet { sequence, timestamp, marker: true, payload });
    writer.finish(VP8, sync)
}

fn numbers(plain: Vec<Plain>) -> Vec<(u16, u32)> {
    let number = |plain| {
        if let Plain::Rtp(packet) = plain {
            Some((packet.header.sequence_number, packet.header.timestamp))
        } else {
            None
        }
    };
    plain.into_iter().filter_map(number).collect()
}

fn send(egress: &mut Egress, batch: &Batch, secure: &mut Secure, now: Instant) {
    egress.take(batch, secure, now);
    egress.transmit(secure, now);
}

fn packet(payload_type: u8, sequence_number: u16, payload: &[u8]) -> rtp::Packet {
    let header =
        rtp::Header { payload_type, sequence_number, ssrc: payload_type.into(), marker: true, ..Default::default() };
    rtp::Packet { header, payload: payload.to_vec().into() }
}

fn sent<T: Clone + 'static>(ingest: &mut Ingest, now: Instant) -> Vec<T> {
    ingest.feedback(now).0.iter().flatten().filter_map(|packet| packet.as_any().downcast_ref::<T>().cloned()).collect()
}

#[test]
fn a_peer_with_another_certificate_than_its_sdp_is_refused() {
    assert!(matches!(connect(Some(&[0; 32])), Err(SecureError::Fingerprint)));
}

#[test]
fn a_viewer_starts_at_a_keyframe_and_sees_one_stream_across_publishers() {
    let (mut server, mut client) = connect(None).unwrap();
    let start = Instant::now();
    let mut egress = Egress::new(&agreement(&[], false), start);
    for batch in [
        batch(65_534, 10, DELTA, None),
        batch(65_535, 20, KEYFRAME, None),
        batch(65_533, 5, DELTA, None),
        batch(0, 30, DELTA, None),
    ] {
        send(&mut egress, &batch, &mut server, start);
    }
    egress.start(&[], Duration::ZERO, start);
    assert!(egress.take_keyframe_request(start));
    for batch in [batch(500, 7_000_000, KEYFRAME, None), batch(499, 6_999_000, DELTA, None)] {
        send(&mut egress, &batch, &mut server, start + Duration::from_secs(2));
    }
    assert_eq!(numbers(deliver(&mut server, &mut client).unwrap()), [(1000, 20), (1001, 30), (1002, 180_030)]);
}

/// Limit: Packets resent to a WebRTC viewer
#[test]
fn a_viewer_gets_lost_packets_again_but_no_more_than_it_was_sent() {
    let (mut server, mut client) = connect(None).unwrap();
    let now = Instant::now();
    let mut egress = Egress::new(&Agreement { transport_cc: None, ..agreement(&[], false) }, now);
    (0..3).for_each(|sequence| send(&mut egress, &batch(sequence, 0, KEYFRAME, None), &mut server, now));
    server.take_datagrams();
    let nacks = vec![NackPair::new(1001); 50];
    let request: Rtcp =
        vec![Box::new(TransportLayerNack { sender_ssrc: 1, media_ssrc: sdp::ssrc_of(Kind::Video), nacks })];
    assert_eq!(egress.read_rtcp(&request, &mut server, now), (3, false));
    assert_eq!(numbers(deliver(&mut server, &mut client).unwrap()), [(1001, 0)]);
}

#[test]
fn a_viewer_is_told_the_publishers_clock() {
    let (mut server, mut client) = connect(None).unwrap();
    let now = Instant::now();
    let sync = SyncPoint { ntp: 5 << 32, timestamp: 1000 };
    send(&mut Egress::new(&agreement(&[], false), now), &batch(0, 91_000, KEYFRAME, Some(sync)), &mut server, now);
    let Some(Plain::Rtcp(packets)) = deliver(&mut server, &mut client).unwrap().pop() else { panic!("no report") };
    let report = packets[0].as_any().downcast_ref::<SenderReport>().unwrap();
    assert_eq!((report.ntp_time, report.rtp_time), (6 << 32, 91_000));
}

#[test]
fn a_lost_packet_is_asked_for_until_it_comes_and_is_forwarded_once() {
    let start = Instant::now();
    let mut ingest = Ingest::new(&agreement(&[], false), start);
    let at = |millis| start + Duration::from_millis(millis);
    [65_534, 1].into_iter().for_each(|sequence| ingest.read_rtp(&packet(96, sequence, DELTA), start));
    let asked = |ingest: &mut Ingest, now| {
        sent::<TransportLayerNack>(ingest, now)
            .iter()
            .flat_map(|nack| &nack.nacks)
            .flat_map(NackPair::packet_list)
            .collect::<Vec<_>>()
    };
    assert_eq!((asked(&mut ingest, at(0)), asked(&mut ingest, at(10))), (vec![65_535, 0], vec![]));
    (0..2).for_each(|repair| ingest.read_rtp(&packet(97, repair, &[&[0, 0], DELTA].concat()), at(20)));
    assert_eq!(asked(&mut ingest, at(50)), [65_535]);
    let forwarded = iter::from_fn(|| ingest.next_batch()).map(|batch| batch.packets().next().unwrap().sequence);
    assert_eq!(forwarded.collect::<Vec<_>>(), [65_534, 1, 0]);
    assert_eq!(sent::<PictureLossIndication>(&mut ingest, at(1000)).len(), 1, "what never comes takes a keyframe");
    assert_eq!((ingest.take_lost(), ingest.take_lost()), (1, 0));
}

#[test]
fn a_crowd_of_requests_becomes_two_keyframes_a_second() {
    let start = Instant::now();
    let mut ingest = Ingest::new(&agreement(&[], false), start);
    ingest.read_rtp(&packet(96, 1, DELTA), start);
    let asks = |millis: &u64| {
        ingest.request_keyframe();
        ingest.feedback(start + Duration::from_millis(*millis)).1
    };
    assert_eq!((0..2000).filter(asks).collect::<Vec<_>>(), [0, 500, 1000, 1500]);
}

#[test]
fn arrivals_are_reported_with_their_gaps() {
    let start = Instant::now();
    let mut ingest = Ingest::new(&agreement(&[], false), start);
    for (number, millis) in [(65_535u16, 0), (1, 100)] {
        let mut packet = packet(96, number, DELTA);
        packet.header.set_extension(1, number.to_be_bytes().to_vec().into()).unwrap();
        ingest.read_rtp(&packet, start + Duration::from_millis(millis));
    }
    let report = sent::<TransportLayerCc>(&mut ingest, start + Duration::from_millis(100)).remove(0);
    assert_eq!((report.base_sequence_number, report.packet_status_count), (65_535, 3));
    assert_eq!(report.recv_deltas.iter().map(|delta| delta.delta).collect::<Vec<_>>(), [0, 100_000]);
}

#[test]
fn datagrams_are_grouped_for_one_system_call() {
    let mut datagrams = Datagrams::default();
    [5, 5, 3, 3, 4, 4, 4, 4].into_iter().for_each(|size| datagrams.push(&vec![0; size]));
    assert_eq!(
        datagrams.runs(3).map(|(run, size)| (run.len(), size)).collect::<Vec<_>>(),
        [(13, 5), (3, 3), (12, 4), (4, 4)]
    );
}

fn local() -> Local {
    let credentials = ice::Credentials { ufrag: "ufrag".into(), password: "p".repeat(24) };
    Local {
        credentials,
        fingerprint: vec![0xab; 32],
        candidates: vec![ice::Candidate::Host("192.0.2.1:8189".parse().unwrap())],
    }
}

const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\na=group:BUNDLE 0 1 2\r\na=fingerprint:SHA-256 01:02\r\n\
    m=audio 9 UDP/TLS/RTP/SAVPF 0 111\r\na=mid:0\r\na=ice-ufrag:x\r\na=rtpmap:0 PCMU/8000\r\na=rtpmap:111 OPUS/48000/2\r\n\
    a=candidate:1 1 UDP 1 198.51.100.7 5000 typ srflx\r\na=candidate:2 1 udp 1 a.local 5000 typ host\r\n\
    m=video 0 UDP/TLS/RTP/SAVPF 100 102 103\r\na=bundle-only\r\na=mid:1\r\na=rtpmap:100 H264/90000\r\n\
    a=rtpmap:102 H264/90000\r\na=fmtp:102 profile-level-id=64001f; packetization-mode=1\r\na=rtpmap:103 rtx/90000\r\n\
    a=fmtp:103 apt=102\r\nm=application 9 UDP/DTLS/SCTP webrtc-datachannel\r\na=mid:2\r\n";

#[test]
fn an_answer_takes_what_can_be_forwarded_and_says_what_cannot() {
    let remote = Remote::parse(OFFER).unwrap();
    let receive = Purpose::receive(&Kind::BOTH, &["vp8", "h264"]);
    let (answer, agreement) = remote.answer(&receive, &local()).unwrap();
    let high = Format { codec: Codec::H264 { profile: [0x64, 0, 0x1f] }, payload_type: 102, rtx: Some(103) };
    assert_eq!(agreement.formats, [Format { codec: Codec::Opus, payload_type: 111, rtx: None }, high]);
    assert_eq!(
        (agreement.fingerprint, agreement.addresses),
        (vec![1, 2], vec!["198.51.100.7".parse::<std::net::IpAddr>().unwrap()])
    );
    assert!(
        answer.contains("a=group:BUNDLE 0 1\r\n") && answer.contains("m=application 0 ") && answer.contains("stereo=1")
    );
    assert_eq!(remote.answer(&Purpose::Send(VP8), &local()).unwrap_err(), SdpError::CannotDecode(Codec::Vp8));
    assert_eq!(
        remote.answer(&Purpose::receive(&Kind::BOTH, &["av1"]), &local()).unwrap_err(),
        SdpError::CannotTake(Kind::Video)
    );
}

#[test]
fn an_answer_to_an_earlier_offer_is_recognised() {
    let answer =
        Offer::new(Purpose::Send(VP8), 1).write(&local()).replace("a=ice-lite\r\n", "").replace("sendonly", "recvonly");
    assert!(Offer::new(Purpose::Send(VP8), 1).read_answer(&answer).is_ok());
    assert_eq!(Offer::new(Purpose::Send(VP8), 2).read_answer(&answer), Err(SdpError::OtherOffer));
    assert_eq!(
        Offer::new(Purpose::Send(VP8), 1).read_answer(&answer.replace("video 9", "video 0")),
        Err(SdpError::CannotDecode(Codec::Vp8))
    );
}

#[test]
fn signaling_ignores_case_and_space_and_names_each_mistake() {
    let parsed = signaling::parse(" publish \r\n REQUEST-id : r:1\r\nstream-ID: a b \r\nAuth: \r\n");
    let message = Ok(ClientMessage::Publish {
        stream: "a b".parse().unwrap(),
        auth: String::new(),
        kinds: &Kind::BOTH,
        has_simulcast: false,
    });
    assert_eq!(parsed, Addressed { request: "r:1".into(), message });
    assert_eq!(signaling::parse("CANDIDATE\nRequest-ID: 1").message, Ok(ClientMessage::Candidate(String::new())));
    for (text, code) in [
        ("PLAY\nStream-ID: a", Code::InvalidRequestId),
        (&format!("CLOSE\nRequest-ID: {}", "x".repeat(256)), Code::InvalidRequestId),
        ("PLAY\nRequest-ID: 1", Code::InvalidStreamId),
        ("PUBLISH\nRequest-ID: 1\nStream-ID: a\nStream-Type: SMELL", Code::InvalidMessage),
        ("ANSWER\nRequest-ID: 1\n\n{", Code::InvalidMessage),
        ("CANDIDATE\nRequest-ID: 1\n\n[]", Code::InvalidMessage),
    ] {
        assert!(
            matches!(signaling::parse(text).message, Err(ServerMessage::Error(found, _)) if found == code),
            "{text}"
        );
    }
}

#[test]
fn damaged_text_is_refused_or_gets_an_answer_of_sound_lines() {
    let mut rng = fastrand::Rng::with_seed(9);
    for _ in 0..5000 {
        let mut text: Vec<char> = OFFER.chars().collect();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..text.len());
            text[at] = *rng.choice(&['\r', '\n', ' ', ':', '=', '/', '9', 'é', '-', 'm']).unwrap();
        }
        let text: String = text.into_iter().collect();
        if let Ok((answer, _)) =
            Remote::parse(&text).and_then(|remote| remote.answer(&Purpose::receive(&Kind::BOTH, &["h264"]), &local()))
        {
            assert!(
                answer.split_terminator("\r\n").all(|line| line.get(1..2) == Some("=") && !line.contains(['\r', '\n'])),
                "{answer}"
            );
        }
        assert!(Trickle::parse(&text).map_or(true, |trickle| trickle.addresses.len() <= 1));
        assert!(!signaling::parse(&text).request.contains('\n'));
    }
}

#[test]
fn damaged_datagrams_are_dropped_and_the_connection_goes_on() {
    let (mut server, mut client) = connect(None).unwrap();
    let mut rng = fastrand::Rng::with_seed(10);
    let now = Instant::now();
    let mut turn = turn::Allocation::new("user".into(), "password".into(), now);
    let stun = turn::wrap("192.0.2.1:1".parse().unwrap(), b"data").unwrap();
    for _ in 0..5000 {
        let mut datagram: Vec<u8> =
            if rng.bool() { stun.clone() } else { (0..rng.usize(1..60)).map(|_| rng.u8(..)).collect() };
        for _ in 0..2 {
            let at = rng.usize(..datagram.len());
            datagram[at] = *rng.choice(&[0, 1, 4, 0x17, 21, 22, 0x80, 0x90, 200, 255]).unwrap();
        }
        assert!(matches!(server.read(&datagram, now), Ok(None)), "{datagram:?}");
        assert!(
            ice::Check::parse(&datagram)
                .and_then(|mut check| check.answer("p", "192.0.2.1:1".parse().unwrap()))
                .is_none()
        );
        assert!(!matches!(turn.read(&datagram, now), Some(turn::TurnEvent::Allocated(_))));
    }
    client.send_rtp(
        Outgoing { payload_type: 96, ssrc: 5, ..Outgoing::default() },
        Packet { sequence: 1, timestamp: 2, marker: false, payload: DELTA },
    );
    assert_eq!(numbers(deliver(&mut client, &mut server).unwrap()), [(1, 2)]);
}

fn damage(rng: &mut fastrand::Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..bytes.len());
        bytes[at] = if rng.bool() { rng.u8(..24) } else { rng.u8(..) };
    }
    bytes.truncate(if rng.u8(..8) == 0 { rng.usize(..bytes.len()) } else { bytes.len() });
    bytes
}

#[test]
fn a_damaged_check_or_turn_message_is_dropped_or_read_as_what_it_says() {
    use rtc::stun::{attributes::*, message::*};
    let peer = "192.0.2.1:1".parse().unwrap();
    let mut rng = fastrand::Rng::with_seed(12);
    let now = Instant::now();
    let mut check = ice::begin(BINDING_REQUEST, TransactionId::default());
    check.add(ATTR_USERNAME, b"ufrag:peer");
    let check = ice::finish(check, Some(b"password")).unwrap();
    let mut data = ice::begin(MessageType::new(METHOD_DATA, CLASS_INDICATION), TransactionId::default());
    ice::put_address(&mut data, ATTR_XOR_PEER_ADDRESS, peer).unwrap();
    data.add(ATTR_DATA, b"payload");
    let answer = |datagram: &[u8]| ice::Check::parse(datagram).and_then(|mut check| check.answer("password", peer));
    let mut allocation = turn::Allocation::new("user".into(), "password".into(), now);
    assert!(
        answer(&check).is_some()
            && matches!(allocation.read(&data.raw, now), Some(turn::TurnEvent::Data(from, _)) if from == peer)
    );
    for _ in 0..20_000 {
        // The signature covers what follows the header's length, up to itself.
        let damaged = damage(&mut rng, &check);
        assert!(answer(&damaged).is_none() || damaged[4..34] == check[4..34]);
        assert!(matches!(allocation.read(&damage(&mut rng, &data.raw), now), None | Some(turn::TurnEvent::Data(..))));
    }
}

#[test]
fn damaged_packets_from_a_connected_peer_make_only_sound_batches_and_bounded_resends() {
    use rtc::{
        rtcp,
        shared::marshal::{Marshal, Unmarshal},
    };
    let (mut server, _) = connect(None).unwrap();
    let mut rng = fastrand::Rng::with_seed(13);
    let start = Instant::now();
    let mut ingest = Ingest::new(&agreement(&[], false), start);
    let mut egress = Egress::new(&agreement(&[], false), start);
    let mut sent = 0;
    let mut resent = 0;
    let nack =
        TransportLayerNack { sender_ssrc: 1, media_ssrc: sdp::ssrc_of(Kind::Video), nacks: vec![NackPair::new(1001)] };
    let mut feedback: Rtcp = vec![Box::new(SenderReport { ssrc: 96, ..Default::default() }), Box::new(nack)];
    for number in 0..20_000u16 {
        let mut packet = packet(96, number, KEYFRAME);
        let now = start + Duration::from_millis(number.into());
        packet.header.version = 2;
        packet.header.set_extension(1, number.to_be_bytes().to_vec().into()).unwrap();
        let whole = packet.marshal().unwrap();
        let bytes = if number == 0 { whole.to_vec() } else { damage(&mut rng, &whole) };
        rtp::Packet::unmarshal(&mut &bytes[..]).iter().for_each(|packet| ingest.read_rtp(packet, now));
        for batch in iter::from_fn(|| ingest.next_batch()) {
            sent += batch.packets().count() as u64;
            send(&mut egress, &Batch::parse(batch.bytes().clone()).unwrap(), &mut server, now);
        }
        if number % 20 == 0 {
            feedback.truncate(2);
            feedback.extend(ingest.feedback(now).0.into_iter().flatten().take(2));
        }
        if let Ok(packets) =
            rtcp::packet::unmarshal(&mut &damage(&mut rng, &rtcp::packet::marshal(&feedback).unwrap())[..])
        {
            ingest.read_rtcp(&packets, now);
            resent += egress.read_rtcp(&packets, &mut server, now).0;
        }
        server.take_datagrams();
    }
    assert!(sent > 0 && resent <= sent);
}

fn simulcast_offer(list: &str, rids: &[&str]) -> Result<(String, Agreement), SdpError> {
    let declared: String = rids.iter().map(|rid| format!("a=rid:{rid} send\r\n")).collect();
    let lines = format!(
        "a=mid:1\r\na=extmap:3/sendonly urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id\r\n{declared}a=simulcast:send {list}\r\n"
    );
    Remote::parse(&OFFER.replace("a=mid:1\r\n", &lines))?.answer(&Purpose::receive(&Kind::BOTH, &["h264"]), &local())
}

/// Limit: Layers of simulcast
#[test]
fn simulcast_is_answered_with_its_rids_or_refused_with_its_fault() {
    assert!(
        simulcast_offer("a,b;~c", &["a", "b", "c"]).unwrap().0.contains("a=rid:c recv\r\na=simulcast:recv a;c\r\n")
    );
    assert_eq!(simulcast_offer("a;b;c;d;e", &["a", "b", "c", "d", "e"]), Err(SdpError::TooManyLayers));
    for list in ["a;x", "a;a", "a;"] {
        assert!(
            matches!(simulcast_offer(list, &["a"]), Err(SdpError::Invalid(cause)) if cause.contains("rid")),
            "{list}"
        );
    }
}

#[test]
fn a_layer_is_on_from_its_keyframe_until_it_pauses_and_an_unknown_rid_is_dropped() {
    let start = Instant::now();
    let simulcast = simulcast_offer("a;b", &["a", "b"]).unwrap().1.simulcast;
    let mut ingest = Ingest::new(&Agreement { simulcast, ..agreement(&[], false) }, start);
    let mut read = |ssrc, rid: &'static str, sequence, payload, seconds| {
        let mut packet = packet(96, sequence, payload);
        packet.header.ssrc = ssrc;
        if !rid.is_empty() {
            packet.header.set_extension(3, rid.into()).unwrap();
        }
        ingest.read_rtp(&packet, start + Duration::from_secs(seconds));
        ingest.next_batch().map(|batch| (batch.layer, batch.layers.iter().collect::<Vec<_>>()))
    };
    assert_eq!(read(1, "a", 0, KEYFRAME, 0), Some((0, vec![0])));
    assert_eq!(
        [read(2, "b", 0, DELTA, 0), read(3, "x", 0, KEYFRAME, 0), read(4, "", 0, KEYFRAME, 0)],
        [None, None, None]
    );
    assert_eq!(read(2, "", 1, KEYFRAME, 0), Some((1, vec![0, 1])));
    assert_eq!(read(1, "", 1, DELTA, 9), Some((0, vec![0, 1])));
    assert_eq!(read(1, "", 2, DELTA, 10), Some((0, vec![0])));
}
