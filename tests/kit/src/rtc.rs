//! A WHIP and WHEP client for real media, with the `webrtc` crate's own packetizers.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use rtc::{
    ice::mdns::MulticastDnsMode,
    interceptor::Registry,
    media_stream::MediaStreamTrack,
    peer_connection::{
        configuration::{
            interceptor_registry::register_default_interceptors, media_engine::MediaEngine,
            setting_engine::SettingEngineBuilder,
        },
        sdp::RTCSessionDescription,
    },
    rtp::{
        self,
        codec::{av1, h264, h265, opus, vp8, vp9},
        packetizer::{Depacketizer, Payloader},
    },
    rtp_transceiver::{
        RTCRtpTransceiverDirection, RTCRtpTransceiverInit,
        rtp_sender::{
            RTCRtpCodec, RTCRtpCodecParameters, RTCRtpCodingParameters, RTCRtpEncodingParameters, RtpCodecKind,
        },
    },
};
use tokio::{
    net::UdpSocket,
    sync::{mpsc, watch},
    time::{Instant, sleep_until, timeout},
};
use webrtc::{
    media_stream::{
        track_local::{TrackLocal, static_rtp::TrackLocalStaticRTP},
        track_remote::{TrackRemote, TrackRemoteEvent},
    },
    peer_connection::{
        PeerConnection, PeerConnectionBuilder, PeerConnectionEventHandler, RTCIceGatheringState, RTCPeerConnectionState,
    },
};

use crate::{Frame, Frames, PATIENCE, Response, SECRET, Signaling, send, token};

/// Most browsers lack the last.
const CODECS: [&str; 6] = ["opus", "h264", "vp8", "vp9", "av1", "h265"];

fn parameters(codec: &str) -> (RTCRtpCodecParameters, RtpCodecKind) {
    let (kind, clock_rate, channels) =
        if codec == "opus" { (RtpCodecKind::Audio, 48_000, 2) } else { (RtpCodecKind::Video, 90_000, 0) };
    let format =
        if codec == "h264" { "level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f" } else { "" };
    let mime_type = format!("{kind}/{}", if codec == "opus" { codec.into() } else { codec.to_uppercase() });
    let rtp_codec = RTCRtpCodec { mime_type, clock_rate, channels, sdp_fmtp_line: format.into(), ..Default::default() };
    (
        RTCRtpCodecParameters {
            rtp_codec,
            payload_type: 100 + CODECS.iter().position(|known| *known == codec).unwrap() as u8,
        },
        kind,
    )
}

struct Events {
    gathered: watch::Sender<bool>,
    connected: watch::Sender<bool>,
    tracks: mpsc::Sender<Arc<dyn TrackRemote>>,
}

#[async_trait::async_trait]
impl PeerConnectionEventHandler for Events {
    async fn on_ice_gathering_state_change(&self, state: RTCIceGatheringState) {
        self.gathered.send_replace(state == RTCIceGatheringState::Complete);
    }

    async fn on_connection_state_change(&self, state: RTCPeerConnectionState) {
        self.connected.send_replace(state == RTCPeerConnectionState::Connected);
    }

    async fn on_track(&self, track: Arc<dyn TrackRemote>) {
        drop(self.tracks.try_send(track));
    }
}

struct Peer(Box<dyn PeerConnection>, Arc<Events>, mpsc::Receiver<Arc<dyn TrackRemote>>);

impl Peer {
    async fn new(codecs: impl Iterator<Item = &str>) -> Self {
        let mut media = MediaEngine::default();
        let (tracks, arriving) = mpsc::channel(2);
        codecs.map(parameters).for_each(|(codec, kind)| media.register_codec(codec, kind).unwrap());
        let events =
            Arc::new(Events { gathered: watch::Sender::new(false), connected: watch::Sender::new(false), tracks });
        let engine = SettingEngineBuilder::new()
            .with_multicast_dns_mode(MulticastDnsMode::Disabled)
            .with_include_loopback_candidate(true);
        let builder = PeerConnectionBuilder::new()
            .with_interceptor_registry(register_default_interceptors(Registry::new(), &mut media).unwrap());
        let builder = builder.with_media_engine(media).with_setting_engine(engine.build()).with_handler(events.clone());
        Self(Box::new(builder.with_udp_addrs(vec!["127.0.0.1:0"]).build().await.unwrap()), events, arriving)
    }

    async fn add_receivers(&self) {
        for kind in [RtpCodecKind::Video, RtpCodecKind::Audio] {
            let init = RTCRtpTransceiverInit { direction: RTCRtpTransceiverDirection::Recvonly, ..Default::default() };
            self.0.add_transceiver_from_kind(kind, Some(init)).await.unwrap();
        }
    }

    async fn offer(&self, port: u16, face: &str, stream: &str) -> Response {
        self.0.set_local_description(self.0.create_offer(None).await.unwrap()).await.unwrap();
        self.1.gathered.subscribe().wait_for(|gathered| *gathered).await.unwrap();
        let name = stream.split('?').next().unwrap();
        let bearer = format!("Bearer {}", token(SECRET, if face == "whip" { "PUSH" } else { "PULL" }, name));
        let headers = [("authorization", bearer.as_str()), ("content-type", "application/sdp")];
        send("POST", port, &format!("/{face}/{stream}"), &headers, &self.0.local_description().await.unwrap().sdp)
    }

    async fn connect(&self, port: u16, face: &str, stream: &str) -> Response {
        let response = self.offer(port, face, stream).await;
        if response.status == 422 && face == "whep" {
            return response;
        }
        assert_eq!(response.status, 201, "{}", response.body);
        self.0.set_remote_description(RTCSessionDescription::answer(response.body.clone()).unwrap()).await.unwrap();
        timeout(PATIENCE, self.1.connected.subscribe().wait_for(|connected| *connected)).await.unwrap().unwrap();
        response
    }
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

/// Answers a request's next offer, and stays connected until what it returns is dropped.
pub fn answer(signaling: &mut Signaling, request: &str) -> impl Sized + use<> {
    let offer = signaling.expect(&["OFFER"], request);
    let offer: serde_json::Value = serde_json::from_str(offer.split_once("\n\n").unwrap().1).unwrap();
    let offer = RTCSessionDescription::offer(offer["sdp"].as_str().unwrap().into()).unwrap();
    let (stay, leave) = tokio::sync::oneshot::channel::<()>();
    let (reply, answer) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        block_on(async {
            let peer = Peer::new(CODECS.into_iter()).await;
            peer.0.set_remote_description(offer).await.unwrap();
            peer.0.set_local_description(peer.0.create_answer(None).await.unwrap()).await.unwrap();
            peer.1.gathered.subscribe().wait_for(|gathered| *gathered).await.unwrap();
            reply.send(peer.0.local_description().await.unwrap().sdp).unwrap();
            let _ = leave.await;
        })
    });
    let answer = serde_json::json!({"type": "answer", "sdp": answer.recv().unwrap()});
    signaling.say(&format!("ANSWER\nRequest-ID: {request}\n\n{answer}"));
    stay
}

/// Sends in real time, until the frames are used up or `is_done` is set. H.264 and H.265 must be Annex B.
pub fn publish(port: u16, stream: &str, frames: &Frames, is_done: &AtomicBool) {
    block_on(async {
        let names: Vec<_> = frames.tracks.iter().map(|(_, codec)| codec.replace("hevc", "h265")).collect();
        let peer = Peer::new(names.iter().map(String::as_str)).await;
        let mut senders = Vec::new();
        for name in &names {
            let (codec, kind) = parameters(name);
            let rtp_coding_parameters =
                RTCRtpCodingParameters { ssrc: Some(codec.payload_type.into()), ..Default::default() };
            let encoding = RTCRtpEncodingParameters {
                rtp_coding_parameters,
                codec: codec.rtp_codec.clone(),
                ..Default::default()
            };
            let track = Arc::new(TrackLocalStaticRTP::new(MediaStreamTrack::new(
                "test".into(),
                name.clone(),
                name.clone(),
                kind,
                vec![encoding],
            )));
            peer.0.add_track(track.clone()).await.unwrap();
            let payloader: Box<dyn Payloader> = match name.as_str() {
                "h264" => Box::new(h264::H264Payloader::default()),
                "h265" => Box::new(h265::HevcPayloader),
                "vp8" => Box::new(vp8::Vp8Payloader::default()),
                "vp9" => Box::new(vp9::Vp9Payloader::default()),
                "av1" => Box::new(av1::Av1Payloader::default()),
                _ => Box::new(opus::OpusPayloader),
            };
            senders.push((track, codec, payloader, 65_500u16));
        }
        peer.connect(port, "whip", stream).await;
        let start = Instant::now();
        for frame in frames.frames.iter().filter(|frame| frame.kind != 2).take_while(|_| !is_done.load(Relaxed)) {
            sleep_until(start + Duration::from_millis((frame.millis as u64).saturating_sub(900))).await;
            let (track, codec, payloader, sequence) = &mut senders[usize::from(frame.track)];
            let payloads = payloader.payload(1000, &frame.data.clone().into()).unwrap();
            for (index, payload) in payloads.iter().enumerate() {
                let mut payload = payload.to_vec();
                // The crate does not say which VP9 frames are predicted.
                payload[0] |=
                    if frames.tracks[usize::from(frame.track)].1 == "vp9" && frame.kind == 0 { 0x40 } else { 0 };
                if payload[0] & 0x50 == 0x50 && frames.tracks[usize::from(frame.track)].1 == "vp9" {
                    payload.insert(3, 2);
                }
                *sequence = sequence.wrapping_add(1);
                let timestamp = frame.millis as u32 * (codec.rtp_codec.clock_rate / 1000);
                let payload_type = codec.payload_type;
                let marker = index + 1 == payloads.len();
                let ssrc = payload_type.into();
                let sequence_number = *sequence;
                let header = rtp::Header {
                    version: 2,
                    marker,
                    payload_type,
                    sequence_number,
                    timestamp,
                    ssrc,
                    ..Default::default()
                };
                track.write_rtp(rtp::Packet { header, payload: payload.into() }).await.unwrap();
            }
        }
        peer.0.close().await.unwrap();
    });
}

/// Returns `count` frames of each track that the node sends, and its answer.
pub fn watch(port: u16, stream: &str, count: usize) -> (Frames, Response) {
    watch_until(port, stream, Arc::new(move |received| received >= count))
}

/// Takes how many frames a track has had.
type IsEnough = Arc<dyn Fn(usize) -> bool + Send + Sync>;

pub fn watch_until(port: u16, stream: &str, is_enough: IsEnough) -> (Frames, Response) {
    watch_with(&CODECS[..5], port, stream, is_enough, None)
}

/// For a viewer that gets bursts, which may overflow its socket. A lost packet sets `has_lost` in place of failing, and the
/// track goes on at its next keyframe.
pub fn watch_through_loss(port: u16, stream: &str, is_enough: IsEnough, has_lost: Arc<AtomicBool>) -> Frames {
    watch_with(&CODECS[..5], port, stream, is_enough, Some(has_lost)).0
}

pub fn watch_with_h265(port: u16, stream: &str, count: usize) -> (Frames, Response) {
    watch_with(&CODECS, port, stream, Arc::new(move |received| received >= count), None)
}

fn watch_with(
    codecs: &[&str],
    port: u16,
    stream: &str,
    is_enough: IsEnough,
    has_lost: Option<Arc<AtomicBool>>,
) -> (Frames, Response) {
    block_on(async {
        let mut peer = Peer::new(codecs.iter().copied()).await;
        peer.add_receivers().await;
        let response = peer.connect(port, "whep", stream).await;
        let mut receivers = Vec::new();
        let mut frames = Frames::default();
        for track in 0..response.body.matches("a=sendonly").count() as u8 {
            receivers.push(tokio::spawn(receive(
                timeout(PATIENCE, peer.2.recv()).await.unwrap().unwrap(),
                track,
                is_enough.clone(),
                has_lost.clone(),
            )));
        }
        for (track, receiver) in (0..).zip(receivers) {
            let (codec, received) = timeout(6 * PATIENCE, receiver).await.unwrap().unwrap();
            frames.tracks.push((track, codec.replace("h265", "hevc")));
            frames.frames.extend(received);
        }
        peer.0.close().await.unwrap();
        frames.frames.sort_by_key(|frame| frame.millis);
        (frames, response)
    })
}

/// Plays H.264, also from a node on another host. Calls `goes_on` for each picture from a keyframe on, until the node hangs up.
pub fn follow(port: u16, stream: &str, mut goes_on: impl FnMut() -> bool) {
    block_on(async {
        let mut peer = Peer::new(CODECS[..2].iter().copied()).await;
        peer.add_receivers().await;
        let Response { status, body, .. } = peer.offer(port, "whep", stream).await;
        assert_eq!(status, 201, "{body}");
        let candidate =
            body.lines().find(|line| line.starts_with("a=candidate") && line.to_lowercase().contains(" udp "));
        let [host, node_port] = [4, 5].map(|field| candidate.unwrap().split(' ').nth(field).unwrap());
        let tap = UdpSocket::bind("0.0.0.0:0").await.unwrap();
        let tapped =
            body.replace(&format!("{host} {node_port}"), &format!("127.0.0.1 {}", tap.local_addr().unwrap().port()));
        let node = SocketAddr::new(host.parse().unwrap(), node_port.parse().unwrap());
        let mut hang_up = tokio::spawn(carry_until_alert(tap, node));
        peer.0.set_remote_description(RTCSessionDescription::answer(tapped).unwrap()).await.unwrap();
        let (sender, mut packets) = mpsc::channel(1024);
        let mut has_keyframe = false;
        loop {
            tokio::select! {
                Some(track) = peer.2.recv() => drop(tokio::spawn(forward_video(track, sender.clone()))),
                packet = timeout(PATIENCE, packets.recv()) => {
                    let Ok(Some(rtp::Packet { header, payload })) = packet else { break };
                    has_keyframe |= !payload.is_empty() && starts_keyframe("h264", &payload);
                    if has_keyframe && header.marker && !goes_on() {
                        break;
                    }
                }
                _ = &mut hang_up => break,
            }
        }
        peer.0.close().await.unwrap();
    });
}

/// The crate does not tell of the DTLS alert with which a node hangs up, as a browser does. So its datagrams pass here.
async fn carry_until_alert(tap: UdpSocket, node: SocketAddr) {
    const ALERT: u8 = 21;
    let mut datagram = [0; 2048];
    let mut player = node;
    while let Ok((length, from)) = tap.recv_from(&mut datagram).await {
        if from != node {
            player = from;
        } else if datagram[0] == ALERT {
            return;
        }
        drop(tap.send_to(&datagram[..length], if from == node { player } else { node }).await);
    }
}

async fn forward_video(track: Arc<dyn TrackRemote>, packets: mpsc::Sender<rtp::Packet>) {
    while let Some(event) = track.poll().await {
        if let TrackRemoteEvent::OnRtpPacket(packet) = event
            && packet.header.payload_type == parameters("h264").0.payload_type
        {
            drop(packets.send(packet).await);
        }
    }
}

fn starts_keyframe(codec: &str, payload: &[u8]) -> bool {
    match codec {
        "h264" => [7, 24].contains(&(payload[0] & 0x1f)),
        "vp8" => {
            payload[0] & 0x10 != 0
                && vp8::Vp8Packet::default().depacketize(&payload.to_vec().into()).unwrap()[0] & 1 == 0
        }
        "h265" => payload[0] >> 1 == 32,
        "vp9" => payload[0] & 0x48 == 0x08,
        "av1" => payload[0] & 0x08 != 0,
        _ => true,
    }
}

/// A whole unit or a fragment of one (RFC 7798), as Annex B.
fn h265_units(payload: &[u8]) -> Vec<u8> {
    match payload {
        [98, second, header, rest @ ..] if header & 0x80 != 0 => {
            [&[0, 0, 1, (header & 0x3f) << 1, *second], rest].concat()
        }
        [98, _, _, rest @ ..] => rest.into(),
        _ => [&[0, 0, 1], payload].concat(),
    }
}

async fn receive(
    remote: Arc<dyn TrackRemote>,
    track: u8,
    is_enough: IsEnough,
    has_lost: Option<Arc<AtomicBool>>,
) -> (&'static str, Vec<Frame>) {
    let mut frames = Vec::new();
    let mut data = Vec::new();
    let mut first = None;
    let mut due = None;
    loop {
        let event = timeout(PATIENCE, remote.poll()).await.expect("the track went silent").unwrap();
        let TrackRemoteEvent::OnRtpPacket(rtp::Packet { header, payload }) = event else { continue };
        let codec = CODECS[usize::from(header.payload_type - 100)];
        // On a busy machine, the crate drops the first packets while it sets up the track.
        if due.is_none() && !starts_keyframe(codec, &payload) {
            continue;
        }
        if due.replace(header.sequence_number.wrapping_add(1)).is_some_and(|due| due != header.sequence_number) {
            has_lost.as_ref().expect("a packet was lost or came late").store(true, Relaxed);
            data.clear();
            due = None;
            continue;
        }
        let (depacketizer, origin) = first.get_or_insert_with(|| {
            let depacketizer: Box<dyn Depacketizer + Send> = match codec {
                "h264" => Box::new(h264::H264Packet::default()),
                "vp8" => Box::new(vp8::Vp8Packet::default()),
                "vp9" => Box::new(vp9::Vp9Packet::default()),
                "av1" => Box::new(av1::Av1Depacketizer::default()),
                _ => Box::new(opus::OpusPacket),
            };
            (depacketizer, header.timestamp)
        });
        if codec == "vp9" {
            *depacketizer = Box::new(vp9::Vp9Packet::default());
        }
        data.extend(if codec == "h265" {
            h265_units(&payload)
        } else {
            depacketizer.depacketize(&payload).unwrap().into()
        });
        if header.marker || codec == "opus" {
            let millis =
                (header.timestamp.wrapping_sub(*origin) / (parameters(codec).0.rtp_codec.clock_rate / 1000)).into();
            frames.push(Frame {
                track,
                kind: frames.is_empty().into(),
                millis,
                offset: 0,
                data: std::mem::take(&mut data),
            });
        }
        if is_enough(frames.len()) {
            return (codec, frames);
        }
    }
}
