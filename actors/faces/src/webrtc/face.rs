//! Opens the ports, and names the face's routes.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    sync::Arc,
};

use actix_web::web::ServiceConfig;
use anyhow::{Context as _, Result};
use async_trait::async_trait;
use prometheus_client::registry::Registry;
use weir_config::{Listen, Loaded};
use weir_core::{
    Face,
    face::{Handles, Handshake, Listener, PathMatch, Serve, StartFace},
    http::Problem,
    metrics::gauge,
    net,
    session::Connection,
};

use super::{
    call::{Calls, Context},
    metrics::RtcMetrics,
    mux::{Addresses, Mux},
    routes::routes,
    settings::RtcSettings,
    signaling, tcp,
    whip::Resources,
};

const SIGNALING_PATH: &str = "/ws";
const LISTEN_KEY: &str = "rtc.listen";

pub struct WebRtc {
    calls: Calls,
    resources: Resources,
    address: Option<SocketAddr>,
    tcp: Option<TcpListener>,
}

impl StartFace for WebRtc {
    type Settings = RtcSettings;

    fn start(handles: &mut Handles, settings: RtcSettings, config: &Loaded) -> Result<Self> {
        let socket = settings.listen.0.map(|address| bind(address, config)).transpose()?;
        let bound = socket.as_ref().map(UdpSocket::local_addr).transpose()?;
        let address = bound.zip(settings.listen.0).map(|(bound, wanted)| SocketAddr::new(wanted.ip(), bound.port()));
        let is_node_exposed =
            handles.runtime.settings().listen.is_exposed() || handles.runtime.settings().tls_listen.is_exposed();
        if is_node_exposed && socket.is_some() && !settings.listen.is_exposed() {
            tracing::warn!("WebRTC peers on other hosts cannot reach loopback; set WEIR_RTC_LISTEN=:8189, or off");
        }
        let only_from = config.is_default(LISTEN_KEY).then(net::own_addresses);
        let tcp = net::listen_tcp("rtc.tcp_listen", settings.tcp_listen)?.filter(|_| socket.is_some());
        let tcp_bound = tcp.as_ref().map(TcpListener::local_addr).transpose()?;
        let open = |(socket, bound): (UdpSocket, SocketAddr)| {
            let udp = candidate_addresses(&settings, settings.listen, bound, true);
            // A public port stands for both listeners only if they have one port between them.
            let of_tcp =
                |own: SocketAddr| candidate_addresses(&settings, settings.tcp_listen, own, own.port() == bound.port());
            Mux::open(
                &handles.runtime,
                &settings,
                socket,
                Addresses { udp, tcp: tcp_bound.map(of_tcp).unwrap_or_default() },
                only_from,
            )
        };
        let mux = socket.zip(bound).map(open).transpose().context("cannot start WebRTC")?;
        let resources = Resources::new(&handles.peers);
        let context = Arc::new(Context {
            access: handles.access.clone(),
            clients: handles.clients.clone(),
            media: handles.media.clone(),
            runtime: handles.runtime.clone(),
            peers: handles.peers.clone(),
        });
        Ok(Self { calls: Calls { context, settings: settings.into(), mux }, resources, address, tcp })
    }
}

fn bind(address: SocketAddr, config: &Loaded) -> Result<UdpSocket> {
    if !config.is_default(LISTEN_KEY) {
        return net::listen_udp(LISTEN_KEY, address);
    }
    // Firefox uses no loopback address, so the default takes all, and the socket's reader keeps other hosts out.
    let on_port = |port| net::listen_udp(LISTEN_KEY, (Ipv4Addr::UNSPECIFIED, port).into());
    // Peers learn the port from the SDP, so any will do where none was chosen.
    on_port(address.port()).or_else(|_| on_port(0))
}

/// The addresses that WebRTC peers are told to try.
fn candidate_addresses(
    settings: &RtcSettings,
    listen: Listen,
    bound: SocketAddr,
    takes_public_port: bool,
) -> Vec<SocketAddr> {
    let public = settings.public_address.0.iter();
    let mut addresses: Vec<_> = public
        .map(|(ip, port)| SocketAddr::new(*ip, port.filter(|_| takes_public_port).unwrap_or(bound.port())))
        .collect();
    if let Some(wanted) = listen.0.filter(|wanted| addresses.is_empty() && !wanted.ip().is_unspecified()) {
        addresses.push(SocketAddr::new(wanted.ip(), bound.port()));
    }
    if bound.ip().is_unspecified() && addresses.iter().all(|address| address.ip().is_loopback()) {
        let own = net::own_addresses().into_iter().filter(|ip| ip.is_ipv4() || bound.is_ipv6());
        addresses.extend(own.map(|ip| SocketAddr::new(ip, bound.port())));
        addresses.dedup();
    }
    addresses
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

    fn take_listeners(&mut self) -> Vec<Listener> {
        self.tcp.take().map(|socket| Listener { socket, is_tls: false }).into_iter().collect()
    }

    fn accept(self: Arc<Self>, connection: Connection) {
        if let Some(mux) = self.calls.mux.clone() {
            tcp::serve(&self.calls.context.runtime, mux, connection);
        }
    }

    fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    fn register_metrics(&self, registry: &mut Registry) {
        let mux = self.calls.mux.as_deref();
        mux.map_or(&RtcMetrics::default(), |mux| &mux.metrics).register(registry);
        registry.register("rtc_peers", "WebRTC connections, those being set up too", gauge(mux.map_or(0, Mux::peers)));
    }
}
