//! SRT: both handshakes, and a connection with and without keys.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::LazyLock,
    time::{Duration, Instant},
};

use weir_media::TrackAssembler;
use weir_protocol::{
    Datagrams,
    srt::{Address, Arrival, Caller, Connection, DEFAULT_LATENCY, Listener, Options, Progress, TS_PACKETS},
};

use crate::{
    joined, messages,
    samples::{make, serve},
};

const PEER: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
const COOKIE: std::ops::Range<usize> = 44..48;
static START: LazyLock<Instant> = LazyLock::new(Instant::now);
static LISTENER: LazyLock<Listener> = LazyLock::new(|| Listener::new(*START));

fn options(is_encrypted: bool) -> Options {
    let passphrase = is_encrypted.then(|| "ten letters".parse().unwrap());
    Options { latency: DEFAULT_LATENCY, passphrase, key_length: None, max_stall: Duration::from_secs(1) }
}

/// A caller that has its cookie.
fn caller(is_encrypted: bool) -> Caller {
    let mut caller = Caller::new(options(is_encrypted), "publish:one:key", || 0x7fff_fffe, *START);
    let Some(Arrival::Answer(answer)) = LISTENER.read(&caller.request(*START), PEER, *START) else { panic!() };
    caller.read(&answer, *START).unwrap();
    caller
}

/// The fuzzer could never guess the cookie, so it is put in.
fn accept(conclusion: &[u8]) -> Option<Connection> {
    let mut conclusion = conclusion.to_vec();
    conclusion.get_mut(COOKIE)?.copy_from_slice(&caller(false).request(*START)[COOKIE]);
    let Arrival::Request(request) = LISTENER.read(&conclusion, PEER, *START)? else { return None };
    request.target().inspect_err(|rejection| drop(request.reject(*rejection, *START))).ok()?;
    let negotiated = request.negotiate(&options(false), *START).or_else(|_| request.negotiate(&options(true), *START));
    let mut connection = negotiated.ok()?;
    connection.accept(*START);
    Some(connection)
}

/// Writes media too, so that acknowledgements and loss reports have something to be about.
fn send(connection: &mut Connection) -> Vec<Vec<u8>> {
    let samples = make();
    connection.describe(samples[0].tracks.clone());
    samples.iter().for_each(|sample| _ = connection.write(sample, &TS_PACKETS.0(sample).bytes));
    let mut out = Datagrams::default();
    connection.transmit(*START, &mut out);
    out.runs(1).map(|(datagram, _)| datagram.into()).collect()
}

fn converse<'a>(mut connection: Connection, datagrams: impl Iterator<Item = &'a [u8]>) -> bool {
    let mut assembler = TrackAssembler::default();
    let mut now = *START;
    send(&mut connection);
    for datagram in datagrams {
        now += Duration::from_millis(datagram.last().copied().unwrap_or(0).into());
        connection.receive(datagram, now);
        connection.transmit(now, &mut Datagrams::default());
        assert!(connection.end().is_some() || connection.deadline() > now);
        if connection.read(&mut assembler).is_err() {
            break;
        }
    }
    serve(&mut assembler)
}

/// The first message is a caller's conclusion.
pub fn srt_listener(input: &[u8]) -> bool {
    let mut datagrams = messages(input);
    datagrams.next().and_then(accept).is_some_and(|connection| converse(connection, datagrams))
}

/// The first message is a listener's answer. The input is also taken for a URL.
pub fn srt_caller(input: &[u8]) -> bool {
    let mut datagrams = messages(input);
    let answer = datagrams.next().unwrap_or_default();
    let connected =
        [false, true].into_iter().find_map(|is_encrypted| match caller(is_encrypted).read(answer, *START) {
            Ok(Progress::Connected(connection)) => Some(*connection),
            _ => None,
        });
    connected.is_some_and(|connection| converse(connection, datagrams))
        || String::from_utf8_lossy(input).parse::<Address>().is_ok()
}

/// What the caller sends, and what the listener does.
fn conversation(is_encrypted: bool) -> [Vec<u8>; 2] {
    let mut caller = caller(is_encrypted);
    let conclusion = caller.request(*START);
    let mut listening = accept(&conclusion).unwrap();
    let mut down = send(&mut listening);
    let Ok(Progress::Connected(mut calling)) = caller.read(&down[0], *START) else { panic!() };
    let mut up = [vec![conclusion], send(&mut calling)].concat();
    // Each end answers a packet that comes out of order.
    let heard = [up.clone(), down.clone()];
    for ((end, to), from) in [(&mut listening, &mut down), (&mut *calling, &mut up)].into_iter().zip(heard) {
        let mut out = Datagrams::default();
        for datagram in from[1..].iter().rev() {
            end.receive(datagram, *START);
            end.transmit(*START, &mut out);
        }
        to.extend(out.runs(1).map(|(datagram, _)| datagram.to_vec()));
    }
    [joined(up), joined(down)]
}

pub fn srt_listener_seeds() -> Vec<Vec<u8>> {
    [false, true].map(|is_encrypted| conversation(is_encrypted)[0].clone()).into()
}

pub fn srt_caller_seeds() -> Vec<Vec<u8>> {
    let url = b"srt://host:9?streamid=#!::r=a&passphrase=0123456789&latency=200".into();
    vec![conversation(false)[1].clone(), conversation(true)[1].clone(), url]
}
