//! A WHIP or WHEP client on the `webrtc` crate, which shares no negotiation or forwarding code with the server.

use std::{net::SocketAddr, sync::Arc};

use anyhow::{Context, Result, anyhow, ensure};
use rtc::{
    ice::mdns::MulticastDnsMode,
    interceptor::Registry,
    peer_connection::{
        configuration::{
            interceptor_registry::register_default_interceptors,
            media_engine::{MIME_TYPE_OPUS, MIME_TYPE_VP8, MediaEngine},
            setting_engine::SettingEngineBuilder,
        },
        sdp::RTCSessionDescription,
    },
    rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind},
};
use tokio::{
    sync::{mpsc, watch},
    time::timeout,
};
use url::Url;
use webrtc::{
    media_stream::track_remote::TrackRemote,
    peer_connection::{
        PeerConnection, PeerConnectionBuilder, PeerConnectionEventHandler, RTCIceGatheringState, RTCPeerConnectionState,
    },
};
use weir_core::socket::http_client;

use super::REQUEST_TIMEOUT;

pub const KINDS: [RtpCodecKind; 2] = [RtpCodecKind::Audio, RtpCodecKind::Video];

pub fn codec(kind: RtpCodecKind) -> RTCRtpCodecParameters {
    let (mime_type, clock_rate, channels, payload_type) =
        if kind == RtpCodecKind::Audio { (MIME_TYPE_OPUS, 48_000, 2, 111) } else { (MIME_TYPE_VP8, 90_000, 0, 96) };
    RTCRtpCodecParameters {
        rtp_codec: RTCRtpCodec { mime_type: mime_type.into(), clock_rate, channels, ..Default::default() },
        payload_type,
    }
}

/// Those that the server sends, as they arrive.
pub type Tracks = mpsc::Receiver<Arc<dyn TrackRemote>>;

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

pub struct Peer {
    pub connection: Box<dyn PeerConnection>,
    events: Arc<Events>,
    endpoint: Url,
}

impl Peer {
    pub async fn new(endpoint: Url) -> Result<(Self, Tracks)> {
        let mut media = MediaEngine::default();
        let (tracks, arriving) = mpsc::channel(KINDS.len());
        KINDS.into_iter().try_for_each(|kind| media.register_codec(codec(kind), kind))?;
        // As a browser offers it. A node estimates the bandwidth only of viewers that do.
        let rtp_codec = RTCRtpCodec {
            mime_type: "video/rtx".into(),
            clock_rate: 90_000,
            sdp_fmtp_line: "apt=96".into(),
            ..Default::default()
        };
        media.register_codec(RTCRtpCodecParameters { rtp_codec, payload_type: 97 }, RtpCodecKind::Video)?;
        let events =
            Arc::new(Events { gathered: watch::Sender::new(false), connected: watch::Sender::new(false), tracks });
        let engine = SettingEngineBuilder::new()
            .with_multicast_dns_mode(MulticastDnsMode::Disabled)
            .with_include_loopback_candidate(true);
        let connection = PeerConnectionBuilder::new()
            .with_interceptor_registry(register_default_interceptors(Registry::new(), &mut media)?)
            .with_media_engine(media)
            .with_setting_engine(engine.build())
            .with_handler(events.clone())
            .with_udp_addrs(vec![local_address(&endpoint)?])
            .build()
            .await?;
        Ok((Self { connection: Box::new(connection), events, endpoint }, arriving))
    }

    pub async fn connect(&self, token: Option<String>) -> Result<()> {
        let connecting = async {
            self.connection.set_local_description(self.connection.create_offer(None).await?).await?;
            self.events.gathered.subscribe().wait_for(|gathered| *gathered).await?;
            let offer = self.connection.local_description().await.context("no offer was made")?;
            let request = http_client().post(self.endpoint.as_str()).content_type("application/sdp").force_close();
            let request = token.into_iter().fold(request, |request, token| request.bearer_auth(token));
            let mut response = request.send_body(offer.sdp).await.map_err(|error| anyhow!("{error}"))?;
            let answer = String::from_utf8_lossy(&response.body().await?).into_owned();
            ensure!(
                response.status().is_success(),
                "the server answered {}: {}",
                response.status(),
                answer.escape_debug()
            );
            self.connection.set_remote_description(RTCSessionDescription::answer(answer)?).await?;
            self.events.connected.subscribe().wait_for(|connected| *connected).await?;
            Ok(())
        };
        timeout(REQUEST_TIMEOUT, connecting)
            .await
            .map_err(|_| anyhow!("it timed out"))
            .flatten()
            .with_context(|| format!("cannot connect to {}", self.endpoint))
    }
}

/// The address that this host uses toward the server. Connecting a UDP socket sends nothing.
fn local_address(server: &Url) -> Result<SocketAddr> {
    let server = server
        .socket_addrs(|| None)?
        .into_iter()
        .min_by_key(SocketAddr::is_ipv6)
        .context("the server's name has no address")?;
    let probe = std::net::UdpSocket::bind(if server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    probe.connect(server)?;
    Ok(SocketAddr::new(probe.local_addr()?.ip(), 0))
}
