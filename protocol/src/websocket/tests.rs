use super::*;

const LIMITS: Limits = Limits { text: 100, binary: 100_000 };

fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    put_frame(&mut out, Opcode::Binary, payload, Some([1, 22, 133, 244]));
    out[0] = first;
    out
}

fn decode_all(chunks: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<Message>, FrameError> {
    let mut decoder = Decoder::new(End::Server, LIMITS);
    let mut messages = Vec::new();
    for chunk in chunks {
        let mut input = chunk.as_ref();
        while let Some(message) = decoder.decode(&mut input)? {
            messages.push(message);
        }
        assert!(input.is_empty());
    }
    Ok(messages)
}

#[test]
fn the_masked_example_of_rfc_6455_reads_and_writes() {
    let wire = [0x81, 0x85, 0x37, 0xfa, 0x21, 0x3d, 0x7f, 0x9f, 0x4d, 0x51, 0x58];
    assert_eq!(decode_all([wire]), Ok(vec![Message::Text("Hello".into())]));
    let mut out = Vec::new();
    put_frame(&mut out, Opcode::Text, b"Hello", Some([0x37, 0xfa, 0x21, 0x3d]));
    assert_eq!(out, wire);
}

#[test]
fn messages_survive_any_framing_and_any_reads() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..200 {
        let size = *rng.choice(&[0, 1, 125, 126, 127, 1000, 65535, 65536]).unwrap();
        let payload: Vec<u8> = (0..size).map(|_| rng.u8(..)).collect();
        let (head, tail) = payload.split_at(rng.usize(..=size));
        let wire = [frame(0x02, head), frame(0x89, b"hi"), frame(0x80, tail), frame(0x81, "é".as_bytes())].concat();
        let expected =
            vec![Message::Ping("hi".into()), Message::Binary(payload.clone().into()), Message::Text("é".into())];
        assert_eq!(decode_all(wire.chunks(rng.usize(1..3000))), Ok(expected));
    }
}

#[test]
fn a_message_over_its_limit_is_refused_from_the_header() {
    let too_large = Err(FrameError::TooLarge { kind: "binary", limit: 100_000 });
    assert_eq!(decode_all([&frame(0x82, &[0; 100_001])[..14]]), too_large);
    assert_eq!(decode_all([&frame(0x02, &[0; 60_000])[..], &frame(0x80, &[0; 40_001])[..8]]), too_large);
    assert_eq!(decode_all([[0x82, 0xff, 255, 255, 255, 255, 255, 255, 255, 255, 0, 0, 0, 0]]), too_large);
    assert_eq!(decode_all([&frame(0x81, &[b'x'; 101])[..6]]), Err(FrameError::TooLarge { kind: "text", limit: 100 }));
}

#[test]
fn broken_framing_gets_the_close_code_of_the_rfc() {
    for (wire, code) in [
        (vec![0x81, 0x00], 1002),
        (frame(0xc1, b"x"), 1002),
        (frame(0x83, b"x"), 1002),
        (frame(0x80, b"x"), 1002),
        ([frame(0x01, b"x"), frame(0x81, b"x")].concat(), 1002),
        (frame(0x09, b"x"), 1002),
        (frame(0x89, &[0; 126]), 1002),
        (frame(0x88, &[3]), 1002),
        (frame(0x88, &1005u16.to_be_bytes()), 1002),
        (frame(0x88, &[3, 232, 0xff]), 1007),
        (frame(0x81, &[0xff]), 1007),
    ] {
        assert_eq!(decode_all([&wire]).map_err(FrameError::close_code), Err(code), "{wire:?}");
    }
}

#[test]
fn damaged_input_never_buffers_more_than_the_limit() {
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..2000 {
        let mut wire = [frame(0x02, &[7; 200]), frame(0x80, &[7; 30]), frame(0x88, &[3, 232])].concat();
        for _ in 0..3 {
            let at = rng.usize(..wire.len());
            wire[if rng.bool() { at % 8 } else { at }] = rng.u8(..);
        }
        let mut decoder = Decoder::new(End::Server, Limits { text: 50, binary: 220 });
        let mut input = &wire[..];
        while let Ok(Some(_)) = decoder.decode(&mut input) {}
        assert!(decoder.buffered() <= 220);
    }
}

#[test]
fn a_long_close_reason_is_cut_between_characters() {
    let mut out = Vec::new();
    put_close(&mut out, 1012, &"é".repeat(100), Some([9; 4]));
    assert_eq!(decode_all([out]), Ok(vec![Message::Close(Some(1012))]));
}
