//! Puts a node together: its listeners, its threads and its place in the cluster.

mod commands;
mod connection;
mod drain;
mod files;
mod gate;
mod heap;
mod hls;
mod identity;
mod listener;
mod media;
mod proxy;
mod questions;
mod tls;
mod transport;
mod upgrade;
mod visit;
mod whip;
mod workers;

use std::{
    io,
    net::{SocketAddr, TcpListener, UdpSocket},
    num::NonZeroUsize,
    sync::Arc,
    thread,
};

use actix::Arbiter;
use anyhow::{Context, Result};
use tokio::sync::{Semaphore, broadcast, mpsc};
use weir_actors::{Node, Workers, socket::prepare_dialer, task, webrtc};
use weir_cluster::{Cluster, Connector, Event};
use weir_config::{Listen, Loaded};

use self::{
    connection::Front,
    gate::Gate,
    listener::{Acceptor, Door},
};
pub use self::{drain::Pace, heap::shrink_after_crowds, listener::raise_descriptor_limit};
use crate::admin::{self, Admin, Listeners};

/// Connections that wait for one worker. When it is full, the rest wait in the kernel.
const WORKER_QUEUE: usize = 256;

pub struct Server {
    pub node: Arc<Node>,
    pub admin: Arc<Admin>,
    pub admin_address: Option<SocketAddr>,
    gate: Arc<Gate>,
}

impl Server {
    /// The node's control actors run on the calling thread.
    pub async fn start(loaded: &Loaded, directory: Arc<dyn Connector>) -> Result<Self> {
        let settings = &loaded.settings;
        settings.check_for_serving()?;
        let plain = bind("WEIR_LISTEN", settings.listen)?;
        let secure = bind("WEIR_TLS_LISTEN", settings.tls_listen)?;
        let rtmp = bind_if_free(loaded, "rtmp.listen", settings.rtmp_listen)?;
        let rtmps = bind("WEIR_RTMP_TLS_LISTEN", settings.rtmp_tls_listen)?;
        let tls = secure.as_ref().or(rtmps.as_ref()).map(|_| tls::acceptor(settings)).transpose()?;
        let admin_listener = bind_if_free(loaded, "admin.listen", settings.admin_listen)?;
        let [address, tls_address, admin_address, rtmp_address, rtmps_address] =
            [&plain, &secure, &admin_listener, &rtmp, &rtmps]
                .map(|listener| listener.as_ref().and_then(|listener| listener.local_addr().ok()));

        let udp = bind_udp(loaded)?;
        let rtc_address = udp.as_ref().and_then(|socket| socket.local_addr().ok());

        if (settings.listen.is_exposed() || settings.tls_listen.is_exposed())
            && udp.is_some()
            && !settings.rtc_listen.is_exposed()
        {
            tracing::warn!("WebRTC peers on other hosts cannot reach loopback; set WEIR_RTC_LISTEN=:8189, or off");
        }

        prepare_dialer();
        let me = identity::member(settings, address, tls_address)?;
        let count = settings.workers.or_else(|| thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let workers: Vec<_> =
            (0..count).map(|_| Arbiter::try_new().map(|arbiter| arbiter.handle())).collect::<io::Result<_>>()?;
        let (cluster, supervisor) = Cluster::join(directory, me.clone(), settings.grace).await;
        let node = Node::new(settings.clone(), cluster, Workers::new(Arbiter::current(), workers.clone()));
        if let Some((socket, address)) = udp.zip(rtc_address) {
            webrtc::Port::open(&node, socket, identity::rtc_addresses(settings, address))
                .await
                .context("cannot start WebRTC")?;
        }
        let admin = Admin::new(node.clone(), Listeners { plain: address, tls: tls_address, rtmp: rtmp_address });
        task::spawn(dispatch_events(node.cluster.events(), admin.clone()));
        task::spawn(supervisor);

        let gate = Gate::new(node.clone());
        let desks = workers::start(
            &node,
            rtmp_address.map(|address| (address, false)).or(rtmps_address.map(|address| (address, true))),
        )?;
        let front = Front { node: node.clone(), gate: gate.clone(), tls, desks };
        let start_worker = |worker: &actix::ArbiterHandle| {
            let front = front.clone();
            let (queue, arrivals) = mpsc::channel(WORKER_QUEUE);
            worker.spawn_fn(|| drop(task::spawn(front.serve(arrivals))));
            queue
        };
        let queues: Vec<_> = workers.iter().map(start_worker).collect();
        for (listener, is_tls, is_rtmp) in
            [(plain, false, false), (secure, true, false), (rtmp, false, true), (rtmps, true, true)]
        {
            if let Some(listener) = listener {
                task::spawn(Acceptor::new(listener, Door { is_tls, is_rtmp }, gate.clone(), queues.clone())?.run());
            }
        }
        if let Some(listener) = admin_listener {
            task::spawn(admin::serve(listener, admin.clone())?);
        }
        let shown = |address: Option<SocketAddr>| address.map_or("off".into(), |address| address.to_string());
        let [listen, tls, rtc, rtmp, admin_listen] =
            [address, tls_address, rtc_address, rtmp_address.or(rtmps_address), admin_address].map(shown);
        tracing::info!(
            node = me.id,
            listen,
            tls,
            rtc,
            rtmp,
            admin = admin_listen,
            advertise = me.url,
            workers = count,
            "weir is up"
        );
        Ok(Self { node, admin, admin_address, gate })
    }
}

fn bind(name: &str, listen: Listen) -> Result<Option<TcpListener>> {
    listen
        .0
        .map(|address| listener::bind_tcp(address).with_context(|| format!("cannot listen on {address} ({name})")))
        .transpose()
}

/// Deployments that came from another server never chose this port, and may run several nodes on a host.
fn bind_if_free(loaded: &Loaded, key: &str, listen: Listen) -> Result<Option<TcpListener>> {
    match bind(&format!("WEIR_{}", key.replace('.', "_").to_uppercase()), listen) {
        Err(error) if loaded.is_default(key) => {
            tracing::warn!("{error:#}; that listener is off");
            Ok(None)
        }
        bound => bound,
    }
}

fn bind_udp(loaded: &Loaded) -> Result<Option<UdpSocket>> {
    let Some(address) = loaded.settings.rtc_listen.0 else { return Ok(None) };
    let bound = listener::bind_udp(address).or_else(|error| match loaded.is_default("rtc.listen") {
        // Peers learn the port from the SDP, so any will do where none was chosen.
        true => listener::bind_udp(SocketAddr::new(address.ip(), 0)),
        false => Err(error),
    });
    bound.map(Some).with_context(|| format!("cannot listen on {address} (WEIR_RTC_LISTEN)"))
}

async fn dispatch_events(mut events: broadcast::Receiver<Event>, admin: Arc<Admin>) {
    let streams = &admin.node.streams;
    let answering = Arc::new(Semaphore::new(questions::CONCURRENT_ANSWERS));
    loop {
        match events.recv().await {
            Ok(Event::Record(stream, record)) => streams.observe(&stream, record),
            Ok(Event::Resynced) | Err(broadcast::error::RecvError::Lagged(_)) => {
                streams.resync();
                admin.node.coordinate_anew();
            }
            Ok(Event::Question(question)) => questions::answer(&admin, &answering, question),
            Ok(Event::Member(member)) => tracing::debug!(?member, member.draining, "a node joined or changed"),
            Ok(Event::Left(member)) => {
                tracing::info!(?member, "a node left");
                admin.node.coordinate_without(member.instance);
            }
            Err(broadcast::error::RecvError::Closed) => return,
        }
    }
}
