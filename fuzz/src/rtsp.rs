//! RTSP from a camera and from a client, with the RTP that it carries.

use std::{iter, net::Ipv4Addr, time::Duration};

use weir_media::{
    MILLISECOND, SECOND, Sample, Stamper,
    rtp::session::{Receiver, Sender, packetize, why_unsupported},
};
use weir_protocol::rtsp::{Address, Client, Event, Progress, Server, Status, interleave};

use crate::{
    joined, messages,
    samples::{make, serve_stamped},
};

const VIDEO: &str = "m=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:v\r\n";
/// Each follows `a=rtpmap:97`.
const FORMATS: [&str; 12] = [
    "MPEG4-GENERIC/48000/2\r\na=fmtp:97 sizelength=13;indexlength=3;config=1190",
    "MP4A-LATM/48000\r\na=fmtp:97 cpresent=0;config=40002320",
    "MP4A-LATM/48000",
    "G726-24/8000",
    "L24/48000/2",
    "MPA/90000",
    "opus/48000/2",
    "H265/90000\r\na=fmtp:97 sprop-max-don-diff=1",
    "VP9/90000",
    "AV1/90000",
    "MP2T/90000",
    "PCMA/8000",
];

/// Returns whether there was a frame.
fn serve(receiver: &mut Receiver) -> bool {
    receiver.finish();
    let mut stamper = Stamper::new(4 * SECOND, 0, None);
    let send_on = |sample: &Sample| drop(why_unsupported(sample.track()).is_none().then(|| packetize(sample)));
    serve_stamped(iter::from_fn(|| receiver.pop()).inspect(send_on).filter_map(|sample| stamper.sample(sample)))
}

/// What a server would be sent is well formed: what the camera has said never makes a line of its own.
pub fn rtsp_client(input: &[u8]) -> bool {
    let Some(address) = Address::parse("rtsp://user:password@camera/a?b") else { return false };
    let mut client = Client::new(address, Vec::new(), 1);
    for (message, index) in messages(input).zip(0..) {
        let output = String::from_utf8(client.take_output()).unwrap();
        assert!(!output.replace("\r\n", "").contains(['\r', '\n']), "{output:?}");
        if !matches!(client.read(message, index * 300 * MILLISECOND), Ok(Progress::GoesOn)) {
            break;
        }
    }
    client.keep_alive();
    client.tear_down();
    serve(&mut client.receiver)
}

/// Media on the channels 0 and 2, with the reports on 1 and 3.
fn media() -> Vec<u8> {
    let samples = make();
    let mut senders = Vec::from_iter(samples[0].tracks.all().iter().map(|track| Sender::new(track, 1)));
    let mut bytes = Vec::new();
    for sample in &samples {
        let (channel, sender) = (2 * sample.frame.track, &mut senders[usize::from(sample.frame.track)]);
        interleave(&mut bytes, channel + 1, &sender.report(sample.frame.dts, sample.frame.dts, false));
        let packets = packetize(sample);
        let mut rest = &packets[..];
        while let Some(packet) = Sender::split_off(&mut rest) {
            sender.stamp(interleave(&mut bytes, channel, packet));
        }
    }
    bytes
}

fn with_body(head: &str, format: &str) -> String {
    let body = format!("v=0\r\n{VIDEO}m=audio 0 RTP/AVP 97\r\na=rtpmap:97 {format}\r\na=control:s\r\n");
    format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

pub fn rtsp_client_seeds() -> Vec<Vec<u8>> {
    let seed = |format| {
        let answers = [
            "RTSP/1.0 401 No\r\nWWW-Authenticate: Digest realm=\"a\", nonce=\"b\", qop=\"auth\", algorithm=MD5-sess\r\n\r\n",
            "RTSP/1.0 200 OK\r\nPublic: GET_PARAMETER\r\n\r\n",
            &with_body("RTSP/1.0 200 OK\r\nContent-Base: rtsp://camera/a/", format),
            "RTSP/1.0 200 OK\r\nSession: 1;timeout=9\r\nTransport: RTP/AVP/TCP;interleaved=0-1\r\n\r\n",
            "RTSP/1.0 200 OK\r\n\r\n",
            "RTSP/1.0 200 OK\r\nRTP-Info: url=v;rtptime=0,url=s;rtptime=0\r\n\r\nOPTIONS * RTSP/1.0\r\nCSeq: 1\r\n\r\n",
        ];
        joined(answers.map(Vec::from).into_iter().chain([media()]))
    };
    FORMATS.map(seed).into()
}

/// A message that begins with a zero byte is a datagram, from the port that its second byte names.
pub fn rtsp_server(input: &[u8]) -> bool {
    let tracks = make().swap_remove(0).tracks;
    let mut server = Server::new(Some((Ipv4Addr::LOCALHOST.into(), [8, 9])), Duration::from_secs(60), 1);
    let mut has_started = false;
    'input: for (mut message, index) in messages(input).zip(0..) {
        let arrival = index * 150 * MILLISECOND;
        if let [0, port, datagram @ ..] = message {
            drop(server.receive((*port).into(), datagram, arrival));
            continue;
        }
        while !message.is_empty() {
            let Ok(mut event) = server.read(&mut message, arrival) else { break 'input };
            while let Some(own) = event.take() {
                match own {
                    Event::Play(target) if target.token.is_empty() => {
                        server.refuse(Status::UNAUTHORIZED, &target.stream)
                    }
                    Event::Play(_) => event = server.accept_play(&tracks, 0),
                    Event::Publish(_) if server.read_announcement().is_ok() => server.accept_publish(),
                    Event::Ports(ports) => server.accept_ports(ports),
                    Event::Start => has_started = true,
                    Event::Publish(_) | Event::Stop => break 'input,
                }
            }
            assert!(server.take_output().len() < 100_000 + 8 * input.len());
        }
    }
    server.receiver().map_or(has_started, serve)
}

pub fn rtsp_server_seeds() -> Vec<Vec<u8>> {
    let request = |line: &str, header: &str| format!("{line} RTSP/1.0\r\nCSeq: 1\r\n{header}\r\n\r\n").into_bytes();
    let encoder = |format, transports: [&str; 2], media: Vec<Vec<u8>>| {
        let requests = [
            with_body("ANNOUNCE rtsp://node/a?tkn=t RTSP/1.0", format).into_bytes(),
            request("SETUP rtsp://node/a?tkn=t/v", &format!("Transport: {}", transports[0])),
            request("SETUP rtsp://node/a/s?tkn=t", &format!("Transport: {}", transports[1])),
            request("RECORD rtsp://node/a", "Session: 1"),
        ];
        joined(requests.into_iter().chain(media))
    };
    let mut interleaved = &media()[..];
    let datagrams = iter::from_fn(|| {
        let [_, channel, high, low] = *interleaved.split_off(..4)?.first_chunk()?;
        Some([&[0, 2 + channel], interleaved.split_off(..usize::from(u16::from_be_bytes([high, low])))?].concat())
    });
    let player = [
        request("DESCRIBE rtsp://node/a%20b", "Accept: application/sdp"),
        request("DESCRIBE rtsp://node/a%20b", "Authorization: Basic dTp0"),
        request(
            "SETUP rtsp://node/a%20b/trackID=1",
            "Transport: RTP/AVP;multicast,RTP/AVP;client_port=2;destination=127.0.0.1",
        ),
        request("PLAY rtsp://node/a%20b/", "Session: 0000000000000001"),
        request("TEARDOWN *", "Session: 1"),
    ];
    let others = [
        joined(player),
        encoder(FORMATS[0], ["RTP/AVP;client_port=2-3", "RTP/AVP;client_port=4-5"], datagrams.collect()),
    ];
    FORMATS.map(|format| encoder(format, ["RTP/AVP/TCP"; 2], vec![media()])).into_iter().chain(others).collect()
}
