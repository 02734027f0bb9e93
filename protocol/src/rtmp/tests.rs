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
        samples[..24].iter_mut().for_each(|sample| sample.frame.duration = 40 * MILLISECOND);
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

/// The messages in what one end has sent after its handshake.
fn messages(mut bytes: &[u8]) -> Vec<Message> {
    let mut decoder = Decoder::default();
    decoder.limit = usize::MAX;
    std::iter::from_fn(|| decoder.decode(&mut bytes).unwrap()).collect()
}

fn large_keyframe() -> Sample {
    let mut sample = TestPicture::default().samples().remove(0);
    let filler = [&3_000_001u32.to_be_bytes()[..], &[12], &[0xff; 3_000_000]].concat();
    sample.frame.data = [&sample.frame.data[..], &filler].concat().into();
    sample.frame.dts = 0x100_0000 * MILLISECOND;
    sample
}

#[test]
fn a_large_frame_reaches_a_player_in_chunks_of_a_size_that_other_servers_take() {
    let (mut server, mut client, _) = playing();
    let sample = large_keyframe();
    assert!(frame_head(&sample).is_all);
    server.describe(&sample.tracks, sample.frame.dts);
    let mut assembler = TrackAssembler::default();
    client.read(&[&server.take_output()[..], &frame_head(&sample).bytes].concat(), &mut assembler).unwrap();
    assembler.start();
    assert!(assembler.pop() == Some(sample));
}

#[test]
fn a_publishing_client_keeps_its_query_sends_large_frames_and_is_acknowledged_without_asking() {
    for (path, app, name) in [("a/b/key?tkn=x/y", "a/b", "key?tkn=x/y"), ("live?user=me/key", "live?user=me", "key")] {
        let address = Address::parse(&format!("rtmp://host/{path}")).unwrap();
        let mut client = Client::new(address, crate::auth::Action::Publish);
        let mut server = Server::default();
        let mut assembler = TrackAssembler::default();
        while !client.has_started() {
            if let Some(event) = server.read(&mut &client.take_output()[..], &mut assembler).unwrap() {
                assert_eq!(event, Event::Publish { app: app.into(), name: name.into() });
                server.accept_publish();
            }
            client.read(&server.take_output(), &mut assembler).unwrap();
        }
        let sample = large_keyframe();
        client.describe(&sample.tracks, &Rates::default(), 0);
        client.send(&sample);
        server.read(&mut &client.take_output()[..], &mut assembler).unwrap();
        assembler.start();
        assert!(assembler.pop() == Some(sample));
        assert_eq!(messages(&server.take_output())[0].kind, kind::ACKNOWLEDGE);
    }
}

#[test]
fn release_stream_and_fc_publish_are_answered() {
    let mut bytes = [&[VERSION][..], &[0; 2 * HANDSHAKE_BYTES]].concat();
    for (number, command) in (1..).zip(["connect", "releaseStream", "FCPublish"]) {
        let body = amf::write(&[command.into(), number.into(), Value::Null, "key".into()]);
        chunk::put_message(&mut bytes, kind::COMMAND, 0, 0, &body, 128);
    }
    let mut server = Server::default();
    server.read(&mut &bytes[..], &mut TrackAssembler::default()).unwrap();
    let answers = messages(&server.take_output()[1 + 2 * HANDSHAKE_BYTES..]);
    let commands = answers.iter().filter(|message| message.kind == kind::COMMAND);
    let heads: Vec<_> = commands.map(|message| amf::read(&message.body).unwrap()[..2].to_vec()).collect();
    let expected = [("_result", 1), ("_result", 2), ("_result", 3), ("onFCPublish", 0)];
    assert_eq!(heads, expected.map(|(name, number): (&str, u32)| vec![name.into(), number.into()]));
}

#[test]
fn chunks_of_type_3_are_read_with_and_without_the_extended_timestamp() {
    let time = 0x0100_0203u32;
    // Each second chunk begins as the timestamp does, and may end before four bytes.
    for (tail, repeats) in
        [&[1][..], &[1, 0, 2], &[1, 0, 2, 9, 9], &[7; 128]].map(|tail| [(tail, false), (tail, true)]).concat()
    {
        let body = [&[5; 128], tail].concat();
        let mut one = Vec::new();
        chunk::put_header(&mut one, kind::VIDEO, STREAM, time, body.len());
        one.extend([&body[..128], &[0xc6], if repeats { &[1, 0, 2, 3] } else { &[] }, tail].concat());
        let mut decoder = Decoder::default();
        let mut read = Vec::new();
        for mut byte in one.repeat(2).chunks(1) {
            read.extend(std::iter::from_fn(|| decoder.decode(&mut byte).unwrap()));
        }
        for read in [read, messages(&one.repeat(2))] {
            assert_eq!(
                read.iter().map(|message| (message.time, &message.body[..])).collect::<Vec<_>>(),
                [(time, &body[..]); 2]
            );
        }
    }
}
