use super::*;
use crate::{Epoch, Instance, Position};

fn pull(text: &str) -> Pull {
    match Server::default().text(text) {
        Ok(Some(Request::Pull(pull))) => pull,
        other => panic!("{text} gave {other:?}"),
    }
}

#[test]
fn a_space_is_written_as_percent_20_and_read_both_ways() {
    assert_eq!(Message::Error(Fault::protocol("a b+c")).to_string(), "E:code=PROTOCOL_ERROR&message=a%20b%2Bc");
    assert_eq!(pull("PULL:stream=a%20b+c%2B").stream.as_str(), "a b c+");
}

#[test]
fn what_real_clients_send_is_understood() {
    assert_eq!(pull("pUlL:stream=a&auth=&max_initial_fragments=").max_initial_fragments, None);
    assert_eq!(pull("PULL:stream=a&max_initial_fragments=-1").max_initial_fragments, None);
    assert_eq!(pull("PULL:stream=a&max_initial_fragments=0").max_initial_fragments, Some(0));
    assert!(!pull("PULL:stream=a&only_source=false").only_source);
    assert_eq!(pull("PULL:x[=1&%ff&stream=room/1:2[x]=~").stream.as_str(), "room/1:2[x]=~");
}

#[test]
fn any_stream_id_survives_the_wire() {
    let mut rng = fastrand::Rng::with_seed(4);
    let awkward: Vec<char> = " +%&=[]:?#/\n\0é🎥.".chars().collect();
    for _ in 0..500 {
        let id: String = (0..rng.usize(1..=255)).map(|_| *rng.choice(&awkward).unwrap()).collect();
        let epoch = Epoch { micros: rng.u64(..), node: Instance(rng.u64(..)) };
        let sent = Pull {
            only_source: rng.bool(),
            after: Some(Position { epoch, seq: rng.u64(..) }),
            edge: Some(Edge::new(Instance(rng.u64(..)), (0..rng.u64(..10)).map(Instance))),
            relay: Some(RelayRequest { node: Instance(2), epoch, handover: rng.bool() }),
            ..Pull::new(id.parse().unwrap(), id)
        };
        assert_eq!(pull(&Message::Pull(sent.clone()).to_string()), sent);
    }
}

#[test]
fn a_broken_exchange_gets_its_code() {
    use ErrorCode::{FragmentMetadata, Protocol};
    let push = "PUSH:stream=a";
    for (messages, code) in [
        (&["OK"][..], Protocol),
        (&["F"], Protocol),
        (&["PULL:stream="], Protocol),
        (&["PULL:stream=%ff"], Protocol),
        (&["PULL:stream=a&max_initial_fragments=x"], Protocol),
        (&["PULL:stream=a", "F:duration=1"], Protocol),
        (&[push, push], Protocol),
        (&[push, "F:duration=1", "F:duration=1"], Protocol),
        (&[push, "F:duration=1", "CLOSE"], Protocol),
        (&[push, "F"], FragmentMetadata),
        (&[push, "F:duration=0"], FragmentMetadata),
        (&[push, "F:duration=NaN"], FragmentMetadata),
        (&[push, "F:duration=inf"], FragmentMetadata),
    ] {
        let mut server = Server::default();
        let fault = messages.iter().find_map(|text| server.text(text).err());
        assert_eq!(fault.map(|fault| fault.code), Some(code), "{messages:?}");
    }
}

#[test]
fn unknown_types_and_heartbeats_may_come_between_f_and_its_bytes() {
    let mut server = Server::Pushing;
    for text in ["F:duration=1.5&position=junk", "H", "NEW:x=[", ""] {
        assert_eq!(server.text(text), Ok(None));
    }
    assert_eq!(server.binary("ts".into()), Ok(Request::Fragment(Fragment { duration: 1.5, data: "ts".into() })));
    assert!(server.binary("ts".into()).is_err());
}

#[test]
fn no_fault_repeats_what_the_client_sent() {
    let mut rng = fastrand::Rng::with_seed(5);
    let parts =
        ["PULL:", "PUSH:", "F:", "stream=", "after=", "relay_node=", "auth=", "SECRET", "&", "=", "%", "[", "%f0", "é"];
    for _ in 0..5000 {
        let text: String = (0..rng.usize(..9)).map(|_| *rng.choice(&parts).unwrap()).collect();
        let faults = [Server::Opening.text(&text).err(), Client::default().text(&text).err()];
        assert!(faults.iter().flatten().all(|fault| !fault.message.contains("SECRET")), "{text}");
    }
}
