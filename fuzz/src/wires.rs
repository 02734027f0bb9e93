//! Binary protocols over TCP.

use std::net::Ipv4Addr;

use bytes::Bytes;
use weir_media::{Stamp, TrackAssembler, rtp};
use weir_protocol::{
    auth::Action,
    fragments::{self, Reply},
    http::{PlainGet, bearer, forwarded_client},
    rtmp,
    websocket::{Decoder, End, Limits, Opcode, put_close, put_frame},
};

use crate::{
    joined, messages,
    samples::{make, serve, serve_stamped, wrapped},
};

const LIMITS: Limits = Limits { text: 200, binary: 1000 };
/// Any bytes will do after the version, so the fuzzer is spared them.
const RTMP_HANDSHAKE: [u8; 3073] = [3; 3073];

/// A request must mean the same without what follows it. The messages are also taken as header values.
pub fn http(input: &[u8]) -> bool {
    let peer = Ipv4Addr::LOCALHOST.into();
    let values = messages(input).collect::<Vec<_>>();
    let is_forwarded = forwarded_client(peer, &values, |address| address.is_loopback()) != peer;
    let request = PlainGet::parse(input).inspect(|request| {
        assert_eq!(PlainGet::parse(&input[..request.length]), Some(*request));
        assert_eq!(PlainGet::parse(&input[..request.length - 1]), None);
        assert!(![request.path, request.query, request.bearer].concat().contains(['\r', '\n']));
    });
    request.is_some() || is_forwarded || !bearer(Some(input)).is_empty()
}

pub fn http_seeds() -> Vec<Vec<u8>> {
    let texts = [
        "GET /hls/a/index.m3u8?tkn=t HTTP/1.1\r\nAuthorization: Bearer t\r\nConnection: TE, close\r\n\r\nGET",
        "unknown, [2001:db8::1]:80|~|127.0.0.2:1, ::1",
        "bearer t",
    ];
    texts.map(Vec::from).into()
}

/// However the input is cut, it must mean the same.
pub fn websocket(input: &[u8]) -> bool {
    let read = |end, step: usize| {
        let mut decoder = Decoder::new(end, LIMITS);
        let mut heard = Vec::new();
        let outcome = input.chunks(step).try_for_each(|mut piece| {
            while let Some(message) = decoder.decode(&mut piece)? {
                heard.push(message);
            }
            assert!(decoder.buffered() <= LIMITS.binary + 125);
            Ok(())
        });
        (heard, outcome.map_err(weir_protocol::websocket::FrameError::close_code))
    };
    let [server, client] = [End::Server, End::Client].map(|end| {
        let whole = read(end, usize::MAX);
        assert_eq!(whole, read(end, 3));
        !whole.0.is_empty()
    });
    server || client
}

pub fn websocket_seeds() -> Vec<Vec<u8>> {
    let seed = |mask| {
        let mut wire = Vec::new();
        [Opcode::Text, Opcode::Ping].into_iter().for_each(|opcode| put_frame(&mut wire, opcode, "é".as_bytes(), mask));
        put_frame(&mut wire, Opcode::Binary, &[7; 130], mask);
        put_close(&mut wire, 1000, "done", mask);
        wire
    };
    [None, Some([1, 2, 3, 4])].map(seed).into()
}

fn rtmp_peer(action: Action) -> rtmp::Client {
    rtmp::Client::new(rtmp::Address::parse("rtmp://host/channel/key").unwrap(), action)
}

/// What the client and the server send after the handshake.
fn rtmp_conversation(action: Action) -> [Vec<u8>; 2] {
    let mut client = rtmp_peer(action);
    let mut server = rtmp::Server::default();
    let samples = make();
    let mut sent = [Vec::new(), Vec::new()];
    let mut assembler = TrackAssembler::default();
    while !client.has_started() {
        let up = client.take_output();
        match server.read(&mut &up[..], &mut assembler).unwrap() {
            Some(rtmp::Event::Publish { .. }) => server.accept_publish(),
            Some(_) => server.accept_play(),
            None => {}
        }
        let down = server.take_output();
        client.read(&down, &mut assembler).unwrap();
        sent.iter_mut().zip([up, down]).for_each(|(sent, bytes)| sent.extend(bytes));
    }
    client.describe(&samples[0].tracks, &rtmp::Rates::default(), 0);
    samples.iter().for_each(|sample| client.send(sample));
    let media = client.take_output();
    sent.map(|sent| [&sent[RTMP_HANDSHAKE.len()..], &media].concat())
}

pub fn rtmp_server(input: &[u8]) -> bool {
    let mut server = rtmp::Server::default();
    let mut assembler = TrackAssembler::default();
    let _ = [&RTMP_HANDSHAKE[..]].into_iter().chain(messages(input)).try_for_each(|mut piece| {
        while server.read(&mut piece, &mut assembler)?.is_some() {
            server.accept_publish();
        }
        Ok::<_, rtmp::RtmpError>(())
    });
    assert!(server.held() <= input.len());
    serve(&mut assembler)
}

pub fn rtmp_server_seeds() -> Vec<Vec<u8>> {
    let [up, _] = rtmp_conversation(Action::Publish);
    vec![up]
}

pub fn rtmp_client(input: &[u8]) -> bool {
    let mut client = rtmp_peer(Action::Play);
    let mut assembler = TrackAssembler::default();
    let _ = [&RTMP_HANDSHAKE[..]]
        .into_iter()
        .chain(messages(input))
        .try_for_each(|piece| client.read(piece, &mut assembler).map(drop));
    serve(&mut assembler)
}

pub fn rtmp_client_seeds() -> Vec<Vec<u8>> {
    let [_, down] = rtmp_conversation(Action::Play);
    vec![down]
}

/// The description in a server's refusal of a connection.
pub fn rtmp_login(input: &[u8]) -> bool {
    let address = rtmp::Address::parse("rtmp://user:password@host/app/name").unwrap();
    let challenge = rtmp::Challenge::read(&String::from_utf8_lossy(input));
    let Some(Ok(address)) = challenge.map(|challenge| address.answering(challenge, 1)) else { return false };
    rtmp::Client::new(address, Action::Publish).read(&RTMP_HANDSHAKE, &mut TrackAssembler::default()).is_ok()
}

pub fn rtmp_login_seeds() -> Vec<Vec<u8>> {
    let challenge = |method| format!("[ authmod={method} ] : ?reason=needauth&salt=s&challenge=c&opaque=o&nonce=n");
    vec!["[ code=403 need auth; authmod=adobe ]".into(), challenge("adobe").into(), challenge("llnw").into()]
}

/// What an upstream server says: a text message and a binary one in turn.
pub fn relay(input: &[u8]) -> bool {
    let mut client = fragments::Client::default();
    let mut frames = Vec::new();
    let mut messages = messages(input);
    let mut depacketizer = rtp::Depacketizer::default();
    let mut clock = rtp::Clock::new(0);
    let mut assembler = TrackAssembler::default();
    while let Some((text, binary)) = messages.next().zip(messages.next()) {
        let _ = client.text(&String::from_utf8_lossy(text));
        match client.binary(Bytes::copy_from_slice(binary)) {
            Ok(Reply::Frame(sample, _)) => frames.push((sample, client.stamp.unwrap_or_default())),
            Ok(Reply::Rtp(batch, _)) => _ = depacketizer.push(&batch, clock.time_of(&batch, 0), &mut assembler),
            _ => {}
        }
    }
    serve_stamped(frames.into_iter()) | serve(&mut assembler)
}

pub fn relay_seeds() -> Vec<Vec<u8>> {
    let position =
        weir_protocol::Position { epoch: weir_protocol::Epoch { micros: 1, node: weir_protocol::Instance(2) }, seq: 3 };
    let head = |kind: &str| format!("{kind}:position={position}&stamp={}", Stamp::default()).into_bytes();
    let samples = make();
    let mut packetizer = rtp::Packetizer::default();
    let frames = samples.iter().flat_map(|sample| [head("FRAME"), wrapped(sample, sample.relay_header())]);
    let batches = samples
        .iter()
        .flat_map(|sample| packetizer.packetize(sample))
        .flat_map(|batch| [head("RTP"), batch.bytes().to_vec()]);
    vec![joined(frames), joined(batches)]
}
