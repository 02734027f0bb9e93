//! Opens the UDP port, and names the face's routes.

use std::{
    net::{SocketAddr, UdpSocket},
    sync::Arc,
};

use actix_web::web::ServiceConfig;
use anyhow::{Context, Result};
use async_trait::async_trait;
use prometheus_client::registry::Registry;
use serde::Deserialize;
use serde_json::{Value, json};
use weir_config::Loaded;
use weir_core::{
    Face, Hub,
    face::{Handshake, PathMatch, Serve, StartFace},
    http::Problem,
    metrics::gauge,
    net,
};

use super::{
    call::Calls,
    metrics::RtcMetrics,
    routes::routes,
    settings::RtcSettings,
    signaling,
    udp_mux::UdpMux,
    whip::{Amendment, Resources},
};

const SIGNALING_PATH: &str = "/ws";

pub struct WebRtc {
    calls: Calls,
    resources: Resources,
    address: Option<SocketAddr>,
}

impl StartFace for WebRtc {
    type Settings = RtcSettings;

    fn start(hub: Hub, settings: RtcSettings, config: &Loaded) -> Result<Self> {
        let socket = settings.listen.0.map(|address| bind(address, config)).transpose()?;
        let address = socket.as_ref().map(UdpSocket::local_addr).transpose()?;
        let is_node_exposed = hub.settings().listen.is_exposed() || hub.settings().tls_listen.is_exposed();
        if is_node_exposed && socket.is_some() && !settings.listen.is_exposed() {
            tracing::warn!("WebRTC peers on other hosts cannot reach loopback; set WEIR_RTC_LISTEN=:8189, or off");
        }
        let open = |(socket, address)| UdpMux::open(&hub, &settings, socket, candidate_addresses(&settings, address));
        let mux = socket.zip(address).map(open).transpose().context("cannot start WebRTC")?;
        Ok(Self { calls: Calls { hub, settings: settings.into(), mux }, resources: Resources::default(), address })
    }
}

fn bind(address: SocketAddr, config: &Loaded) -> Result<UdpSocket> {
    const KEY: &str = "rtc.listen";
    net::listen_udp(KEY, address).or_else(|error| match config.is_default(KEY) {
        // Peers learn the port from the SDP, so any will do where none was chosen.
        true => net::listen_udp(KEY, SocketAddr::new(address.ip(), 0)),
        false => Err(error),
    })
}

/// The addresses that WebRTC peers are told to try.
fn candidate_addresses(settings: &RtcSettings, bound: SocketAddr) -> Vec<SocketAddr> {
    let public = &settings.public_address.0;
    if !public.is_empty() {
        public.iter().map(|(ip, port)| SocketAddr::new(*ip, port.unwrap_or(bound.port()))).collect()
    } else if bound.ip().is_unspecified() {
        net::own_addresses()
            .into_iter()
            .filter(|ip| ip.is_ipv4() || bound.is_ipv6())
            .map(|ip| SocketAddr::new(ip, bound.port()))
            .collect()
    } else {
        vec![bound]
    }
}

#[async_trait(?Send)]
impl Face for WebRtc {
    fn name(&self) -> &'static str {
        "rtc"
    }

    fn routes(self: Arc<Self>, config: &mut ServiceConfig) {
        routes(config, &self.calls, &self.resources);
    }

    fn matches(&self, handshake: &Handshake<'_>) -> Option<PathMatch> {
        (handshake.path() == SIGNALING_PATH).then_some(PathMatch::Exact)
    }

    async fn upgrade(self: Arc<Self>, _: &Handshake<'_>) -> Result<Serve, Problem> {
        Ok(Box::new(move |connection| signaling::start(&self.calls, connection)))
    }

    fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    fn register_metrics(&self, registry: &mut Registry) {
        let mux = self.calls.mux.as_deref();
        mux.map_or(&RtcMetrics::default(), |mux| &mux.metrics).register(registry);
        registry.register(
            "rtc_peers",
            "WebRTC connections, those being set up too",
            gauge(mux.map_or(0, UdpMux::peers)),
        );
    }

    fn answer(&self, question: &Value) -> Option<Value> {
        Amendment::deserialize(question).ok().map(|amendment| json!(self.resources.amend(amendment)))
    }
}
