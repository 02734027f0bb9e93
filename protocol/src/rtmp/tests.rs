use weir_media::picture::TestPicture;

use super::*;

/// A server that has accepted a player, that player, and all that it has sent.
fn playing() -> (Server, Client, Vec<u8>) {
    let mut server = Server::default();
    let mut client = Client::new(Address::parse("rtmp://[::1]/channel/key").unwrap(), crate::auth::Action::Play);
    let mut assembler = TrackAssembler::default();
    let mut sent = Vec::new();
    loop {
        let bytes = client.take_output();
        sent.extend(&bytes);
        if let Some(event) = server.read(&mut &bytes[..], &mut assembler).unwrap() {
            assert_eq!(event, Event::Play { app: "channel".into(), name: "key".into() });
            server.accept_play();
            return (server, client, sent);
        }
        assert!(client.read(&server.take_output(), &mut assembler).unwrap() && sent.len() < 10_000);
    }
}

#[test]
fn frames_survive_any_cut_extended_timestamps_and_their_wrap() {
    for start in [0, 0xff_ffff - 500, i64::from(u32::MAX) - 500] {
        let (mut server, mut client, _) = playing();
        let mut samples = TestPicture::default().samples();
        let mut assembler = TrackAssembler::default();
        samples.iter_mut().for_each(|sample| sample.frame.dts += start * MILLISECOND);
        server.describe(&samples[0].tracks, samples[0].frame.dts);
        let mut bytes = server.take_output();
        samples.iter().for_each(|sample| bytes.extend([&frame_head(sample).bytes[..], &sample.frame.data].concat()));
        bytes.chunks(7).for_each(|piece| assert!(client.read(piece, &mut assembler).unwrap()));
        assert_eq!(std::iter::from_fn(|| assembler.pop()).collect::<Vec<_>>(), samples);
        server.end_play();
        assert!(!client.read(&server.take_output(), &mut assembler).unwrap());
    }
}

/// Limit: An RTMP client's messages before it publishes
#[test]
fn a_stranger_cannot_make_the_server_hold_a_large_message() {
    let mut server = Server::default();
    let mut bytes = [&[VERSION][..], &[0; 2 * HANDSHAKE_BYTES]].concat();
    chunk::put_header(&mut bytes, kind::VIDEO, 1, 0, 1 << 20);
    assert_eq!(server.read(&mut &bytes[..], &mut TrackAssembler::default()), Err(RtmpError::TooLarge));
    assert_eq!(Server::default().read(&mut &b"GET /"[..], &mut TrackAssembler::default()), Err(RtmpError::NotRtmp));
}

#[test]
fn damaged_input_never_panics() {
    let (.., sent) = playing();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut server = Server::default();
        let mut assembler = TrackAssembler::default();
        let mut bytes = sent.clone();
        for _ in 0..rng.usize(..3) {
            bytes[rng.usize(2 * HANDSHAKE_BYTES..sent.len())] = rng.u8(..);
        }
        for _ in 0..4 {
            let length = rng.usize(..60);
            chunk::put_header(&mut bytes, rng.choice([1, 2, 4, 5, 8, 9, 17, 20, 22]).unwrap(), 1, rng.u32(..), length);
            bytes.extend((0..length).map(|_| if rng.bool() { rng.u8(..) } else { rng.u8(..4) }));
        }
        let mut rest = &bytes[..];
        while let Ok(Some(_)) = server.read(&mut rest, &mut assembler) {
            server.accept_publish();
        }
        assert!(server.held() <= bytes.len());
    }
}

/// Limit: RTMP chunk streams, and the nesting of a command
#[test]
fn chunk_streams_and_nesting_are_bounded() {
    let read = |bytes: Vec<u8>| {
        let bytes = [&[VERSION][..], &[0; 2 * HANDSHAKE_BYTES], &bytes].concat();
        Server::default().read(&mut &bytes[..], &mut TrackAssembler::default()).map_err(|error| error.to_string())
    };
    let chunk_streams =
        |count: u8| (0..count).flat_map(|id| [0, id, 0, 0, 0, 0, 0, 1, kind::DATA, 0, 0, 0, 0, 5]).collect();
    assert!(read(chunk_streams(64)).is_ok() && read(chunk_streams(65)).unwrap_err().contains("too many chunk streams"));
    let nested = |levels| amf::read(&[[3, 0, 1, b'a'].repeat(levels), vec![5], [0, 0, 9].repeat(levels)].concat());
    assert!(nested(8).is_ok() && nested(9).unwrap_err().to_string().contains("nested too deeply"));
}

#[test]
fn timed_data_messages_become_json_frames() {
    let (mut server, mut client, _) = playing();
    let picture = TestPicture::default().samples().remove(0);
    server.describe(&picture.tracks, 0);
    let mut bytes = server.take_output();
    let cue = Value::object([("on", Value::Boolean(true)), ("at", Value::Array(vec![2.into(), Value::Number(0.5)]))]);
    for values in [&["@setDataFrame".into(), "onMetaData".into(), cue.clone()][..], &["onCuePoint".into(), cue]] {
        let body = amf::write(values);
        chunk::put_header(&mut bytes, kind::DATA, STREAM, 40, body.len());
        bytes.extend(body);
    }
    let mut assembler = TrackAssembler::default();
    client.read(&bytes, &mut assembler).unwrap();
    assembler.start();
    let frames: Vec<_> = std::iter::from_fn(|| assembler.pop()).map(|sample| sample.frame).collect();
    assert_eq!(frames.iter().map(|frame| frame.dts).collect::<Vec<_>>(), [40 * MILLISECOND]);
    let expected = serde_json::json!({"name": "onCuePoint", "data": {"on": true, "at": [2, 0.5]}});
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&frames[0].data).unwrap(), expected);
}
