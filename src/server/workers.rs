//! Starts the workers that are built into a node, and lets others connect.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use actix_http::{RequestHead, StatusCode};
use anyhow::{Result, bail};
use weir_actors::{
    Node, clock,
    coordinator::{self, Origin},
    encoder::{self, Outlet, Workshop},
    ingest::{self, Desk, Purpose},
    task,
    uplink::Uplink,
};
use weir_config::Capacity;
use weir_protocol::control::{
    HOST_HEADER, IngestProtocol, PORT_HEADER, SILENCE_HEADER, TLS_HEADER, TOKEN_HEADER, Worker,
};

use super::{upgrade::Face, visit};
use crate::problem::Problem;

/// The streaming servers of this node.
#[derive(Clone)]
pub struct Desks {
    pub rtmp: Option<Desk>,
    browser: Desk,
}

/// `rtmp` is the listener that encoders are to use, and whether it has TLS.
pub fn start(node: &Arc<Node>, rtmp: Option<(SocketAddr, bool)>) -> Result<Desks> {
    let settings = &node.settings;
    let uplink = match &settings.control_url {
        Some(url) => Uplink::To(url.0.clone(), node.keyring.clone()),
        None => Uplink::Here(node.clone()),
    };
    node.start_coordinator();
    start_encoder(node, uplink.clone())?;
    let url: url::Url = node.cluster.me().url.parse()?;
    let host = url.host_str().unwrap_or_default();
    let is_tls = url.scheme() == "wss";
    let open = |ingest, host: &str, port, is_tls| {
        Desk::open(uplink.clone(), Origin { ingest, host: host.into(), port, is_tls, reports_silence: true })
    };
    let rtmp = rtmp.map(|(bound, is_tls)| {
        let (named, port) = settings.rtmp_advertise.as_ref().map(|host| (host.name.clone(), host.port)).unzip();
        let named = named
            .filter(|name| name != "0.0.0.0")
            .or_else(|| (!bound.ip().is_unspecified()).then(|| bound.ip().to_string()));
        open(
            IngestProtocol::Rtmp,
            &named.map_or(host.into(), in_url),
            port.filter(|port| *port > 0).unwrap_or(bound.port()),
            is_tls || settings.rtmp_advertise_tls,
        )
    });
    Ok(Desks {
        rtmp,
        browser: open(IngestProtocol::Websocket, host, url.port_or_known_default().unwrap_or_default(), is_tls),
    })
}

fn start_encoder(node: &Arc<Node>, uplink: Uplink) -> Result<()> {
    let ffmpeg = match (node.ffmpeg.clone(), node.settings.encoder_capacity) {
        (_, Capacity::Off) | (None, Capacity::ByCores) => return Ok(()),
        (None, _) => bail!("the encoder needs ffmpeg; install it, or set WEIR_FFMPEG or WEIR_ENCODER_CAPACITY=off"),
        (Some(ffmpeg), _) => ffmpeg,
    };
    let node = node.clone();
    // A thread of its own, since it reads and cuts every rendition.
    actix::Arbiter::try_new()?.spawn_fn(move || {
        let workshop = Workshop {
            settings: node.settings.clone(),
            keys: node.keyring.clone(),
            ffmpeg,
            store: node.store.clone(),
            outlet: Outlet::Here(node.clone()),
        };
        task::spawn(async move {
            tokio::select! {
                never = encoder::run(workshop, uplink) => match never {},
                () = node.drain_begun() => {}
            }
        });
    });
    Ok(())
}

fn in_url(host: String) -> String {
    if host.contains(':') && !host.starts_with('[') { format!("[{host}]") } else { host }
}

/// `/ws/control/…`. `None` if the path is another.
pub fn open_control(node: &Arc<Node>, head: &RequestHead, address: IpAddr) -> Option<Result<Face, Problem>> {
    let node = node.clone();
    let worker = Worker::ALL.into_iter().find(|worker| worker.path() == head.uri.path())?;
    let header = |name| head.headers.get(name).and_then(|value| value.to_str().ok()).filter(|value| !value.is_empty());
    if let Err(denied) =
        node.keyring.load().check_control(worker, header(TOKEN_HEADER).unwrap_or_default(), clock::unix_seconds())
    {
        return Some(Err(visit::denied(denied, &node)));
    }
    let is_set = |name| header(name).is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let host = in_url(header(HOST_HEADER).map_or(address.to_string(), Into::into));
    let is_tls = is_set(TLS_HEADER);
    let origin = match (worker, url::Host::parse(&host), header(PORT_HEADER).map(str::parse).transpose()) {
        (Worker::Encoder, ..) => None,
        (Worker::Server(ingest), Ok(_), Ok(port)) => Some(Origin {
            ingest,
            host,
            port: port.unwrap_or(ingest.default_port(is_tls)),
            is_tls,
            reports_silence: is_set(SILENCE_HEADER),
        }),
        _ => {
            return Some(Err(Problem::new(
                StatusCode::BAD_REQUEST,
                format!("{HOST_HEADER} or {PORT_HEADER} is not valid"),
            )));
        }
    };
    Some(Ok(Box::new(move |arrival| coordinator::serve(node, arrival, origin))))
}

/// `/{channel}/{key}/…`. `None` if the path is another.
pub fn open_browser(node: &Arc<Node>, desks: &Desks, path: &str) -> Option<Result<Face, Problem>> {
    let ["", channel, key, purpose] = path.split('/').collect::<Vec<_>>()[..] else { return None };
    let purpose = Purpose::from_name(purpose)?;
    let node = node.clone();
    let desk = desks.browser.clone();
    Some(match channel.parse().and_then(|channel| Ok([channel, key.parse()?])) {
        Ok(names) => Ok(Box::new(move |arrival| ingest::serve_browser(node, arrival, desk, names, purpose))),
        Err(error) => Err(Problem::new(StatusCode::BAD_REQUEST, error)),
    })
}
