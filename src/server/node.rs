//! Starts the parts of a node, and gives each what it needs of the others.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    num::NonZeroUsize,
    sync::Arc,
    thread,
    time::Duration,
};

use actix::{Arbiter, ArbiterHandle};
use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tokio::{sync::mpsc, time::timeout};
use weir_channels::{ChannelService, ControlFace, Uplink, coordinator::Coordinator};
use weir_cluster::{Cluster, Connector};
use weir_config::Loaded;
use weir_core::{
    Access, Clients, Downloads, Face, Media, Runtime,
    access::Gate,
    audience::Audience,
    context::NodeContext,
    face::{FaceEntry, Handles},
    ingest::StreamingServers,
    limiter::ConnectionLimiter,
    net,
    outbox::Outbox,
    session::Sessions,
    sites,
    socket::prepare_dialer,
    strays,
    stream::Streams,
    task,
    workers::Workers,
};
use weir_faces::srt::SrtSettings;
use weir_jobs::{
    encoder::FrameFace,
    previews::Snapshots,
    recordings::{Recordings, RecordingsFace, start_retention},
    scheduler::{JobEnv, Scheduler},
    store::{Store, StoredFiles},
};

use super::{
    dispatch::Dispatch,
    encoder, events,
    handler::ConnectionHandler,
    identity, jobs,
    listener::{Acceptor, ListenerKind},
    tls::{Certificate, CertificateFiles},
};
use crate::{
    admin::{self, Admin, Demo, Jobs, Listeners, Meter, Tokens},
    bans::BanList,
    inspect::Inspector,
    route::Router,
    stream_events,
    usage::Usage,
};

/// Connections that wait for one worker. When it is full, the rest wait in the kernel.
const WORKER_QUEUE: usize = 256;
/// For reading the cluster's tables from a directory that answers.
const START_WAIT: Duration = Duration::from_secs(5);

pub struct Server {
    pub node: Arc<NodeContext>,
    pub address: Option<SocketAddr>,
    pub admin_address: Option<SocketAddr>,
    pub(crate) admin: Arc<Admin>,
    pub(super) limiter: Arc<ConnectionLimiter>,
}

impl Server {
    /// The node's control actors run on the calling thread.
    pub async fn start(
        config: &Loaded,
        directory: Arc<dyn Connector>,
        faces: &[FaceEntry],
        demo: Option<Demo>,
    ) -> Result<Self> {
        crate::faces::check_for_serving(config)?;
        let settings = &config.settings;
        let plain = net::listen_tcp("listen", settings.listen)?;
        let secure = net::listen_tcp("tls.listen", settings.tls_listen)?;
        let admin = net::listen_tcp_if_free(config, "admin.listen", settings.admin_listen)?;
        prepare_dialer();
        let me = identity::member(settings, address_of(&plain), address_of(&secure))?;
        let count = settings.workers.or_else(|| thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let workers: Vec<_> =
            (0..count).map(|_| Arbiter::try_new().map(|arbiter| arbiter.handle())).collect::<io::Result<_>>()?;
        let (cluster, supervisor) = Cluster::join(directory, me, settings.grace).await;
        let node =
            NodeContext::new(settings.clone(), cluster.clone(), Workers::new(Arbiter::current(), workers.clone()));
        match Self::serve(config, node, faces, demo, &workers, [plain, secure, admin]) {
            Ok(server) => {
                task::spawn(supervisor);
                Ok(server)
            }
            Err(error) => {
                cluster.leave().await;
                Err(error)
            }
        }
    }

    fn serve(
        config: &Loaded,
        node: Arc<NodeContext>,
        entries: &[FaceEntry],
        demo: Option<Demo>,
        workers: &[ArbiterHandle],
        [plain, secure, admin_listener]: [Option<TcpListener>; 3],
    ) -> Result<Self> {
        strays::start(&node);
        sites::start(&node);
        let streams = Streams::new(node.clone());
        let sessions = Sessions::new(node.clone())?;
        let gate = Gate::start(node.clone())?;
        let audience = Audience::start(gate.clone(), sessions.clone(), &node.peers, node.workers.next());
        let store = Store::new(&node.settings)?;
        let usage = Usage::start(node.clone(), sessions.clone(), store.clone());
        let bans = BanList::start(&node, gate.clone(), streams.clone());
        task::spawn(sessions.clone().keep_rechecking(gate.clone()));
        let outbox = Outbox::start(node.clone());
        stream_events::start(node.clone(), outbox.clone());
        let coordinator = Coordinator::start(node.clone(), outbox.clone());
        let uplink = match &node.settings.control_url {
            Some(url) => Uplink::To(url.0.clone(), node.keys.clone()),
            None => Uplink::Here(coordinator.clone()),
        };
        let channels = Arc::new(ChannelService { coordinator: coordinator.clone(), uplink: uplink.clone() });
        let recordings = Recordings::start(&node, store.clone());
        start_retention(node.clone(), recordings.clone());
        let library = recordings.library();
        let (media, job_grant) =
            Media::new(node.clone(), streams.clone(), library.clone(), channels.clone(), gate.clone());
        let env = JobEnv {
            node: node.clone(),
            media: media.clone(),
            outbox: outbox.clone(),
            grant: job_grant,
            streams: streams.clone(),
            store: store.clone(),
        };
        let limiter = ConnectionLimiter::new(node.clone());
        let mut handles = Handles {
            access: Access::new(node.clone(), gate.clone()),
            clients: Clients::new(node.clone(), sessions.clone(), limiter.clone()),
            downloads: Downloads::new(gate.clone(), audience, sessions.clone()),
            keys: weir_core::content_keys::ContentKeys::start(node.clone(), gate.homes.clone())?,
            media: media.clone(),
            runtime: Runtime::new(node.clone()),
            peers: node.peers.clone(),
            servers: StreamingServers::new(channels, gate.clone(), &node.settings),
            library,
        };

        let [address, tls_address, admin_address] = [&plain, &secure, &admin_listener].map(address_of);
        let http = |is_tls| move |socket| (socket, ListenerKind { is_tls, face: None });
        let mut listeners: Vec<_> = plain.map(http(false)).into_iter().chain(secure.map(http(true))).collect();
        // First, since the path of a recording's MP4 could be that of a live stream too.
        let mut faces: Vec<Arc<dyn Face>> = vec![Arc::new(RecordingsFace::start(&handles, recordings.clone()))];
        for entry in entries {
            let mut face = (entry.start)(&mut handles, config)?;
            let kind = |is_tls| ListenerKind { is_tls, face: Some(faces.len()) };
            listeners
                .extend(face.take_listeners().into_iter().map(|listener| (listener.socket, kind(listener.is_tls))));
            faces.push(face.into());
        }
        faces.push(Arc::new(ControlFace {
            access: handles.access.clone(),
            clients: handles.clients.clone(),
            coordinator: coordinator.clone(),
        }));
        faces.push(Arc::new(FrameFace {
            access: handles.access.clone(),
            clients: handles.clients.clone(),
            media: media.clone(),
            keys: node.keys.clone(),
            grant: job_grant,
        }));
        faces.push(Arc::new(StoredFiles::new(&handles, &node, store, faces.clone())));
        let snapshots = Arc::new(Snapshots::start(&handles, node.clone()));
        let inspector = Arc::new(Inspector {
            lacks: Inspector::start_cache(),
            node: node.clone(),
            media: media.clone(),
            grant: job_grant,
            streams: streams.clone(),
            snapshots: snapshots.clone(),
        });
        inspector.answer_nodes();
        faces.push(snapshots);
        let faces: Arc<[_]> = faces.into();
        let has_tls = listeners.iter().any(|(_, kind)| kind.is_tls);
        let files =
            has_tls.then(|| CertificateFiles::public(&node.settings).context("TLS needs a certificate and a key"));
        let certificate = files.transpose()?.map(Certificate::follow).transpose()?;
        let tls = certificate.as_ref().map(|certificate| certificate.acceptor(&["h2", "http/1.1"])).transpose()?;
        let admin_files = CertificateFiles::admin(&node.settings).filter(|_| admin_listener.is_some());
        let admin_certificate = admin_files.map(Certificate::follow).transpose()?;
        let scheduler = Scheduler::start(env.clone(), jobs::kinds(&env, &recordings));
        encoder::start(&env, Uplink::Here(coordinator.clone()), uplink)?;

        let face_address = |name| faces.iter().find(|face| face.name() == name).and_then(|face| face.address());
        let addresses = Listeners {
            plain: address,
            tls: tls_address,
            rtmp: face_address("rtmp"),
            srt: face_address("srt"),
            is_srt_encrypted: config.group::<SrtSettings>()?.passphrase.is_some(),
        };
        let meter = Meter::start(node.clone());
        let router = Router::start(node.clone(), gate, streams.clone(), sessions.clone(), meter.clone());
        let admin = Arc::new(Admin {
            tokens: ArcSwap::from_pointee(Tokens::of(&node.settings)),
            meter: meter.clone(),
            lost_nodes: Default::default(),
            node: node.clone(),
            streams,
            sessions,
            coordinator,
            outbox,
            jobs: Jobs { scheduler, recordings },
            bans,
            usage,
            inspector,
            faces: faces.clone(),
            listeners: addresses,
            certificate,
            admin_certificate,
            demo,
            access: handles.access.clone(),
        });
        admin.answer_nodes();
        task::spawn(events::dispatch(node.cluster.events(), admin.clone()));

        let dispatch = Arc::new(Dispatch {
            node: node.clone(),
            access: handles.access,
            faces: faces.clone(),
            router,
            limiter: limiter.clone(),
        });
        let handler = ConnectionHandler { dispatch, tls };
        let start_worker = |worker: &ArbiterHandle| {
            let handler = handler.clone();
            let (queue, accepted) = mpsc::channel(WORKER_QUEUE);
            worker.spawn_fn(|| drop(task::spawn(handler.serve(accepted))));
            queue
        };
        let queues: Vec<_> = workers.iter().map(start_worker).collect();
        for (socket, kind) in listeners {
            spawn_listener(&node, Acceptor::new(socket, kind, limiter.clone(), queues.clone())?.run());
        }
        if let Some(listener) = admin_listener {
            spawn_listener(&node, admin::serve(listener, admin.clone())?);
        }
        let shown = |address: Option<SocketAddr>| address.map_or("off".into(), |address| address.to_string());
        let me = node.cluster.me();
        tracing::info!(
            node = me.id,
            listen = shown(address),
            tls = shown(tls_address),
            rtc = shown(face_address("rtc")),
            rtmp = shown(face_address("rtmp")),
            rtsp = shown(face_address("rtsp")),
            srt = shown(face_address("srt")),
            admin = shown(admin_address),
            advertise = me.url,
            workers = workers.len(),
            "weir is up"
        );
        Ok(Self { node, address, admin_address, admin, limiter })
    }
}

/// The first clients of an ordinary start wait in the kernel for a moment, in place of being told to try again.
fn spawn_listener(node: &Arc<NodeContext>, listening: impl Future + 'static) {
    let node = node.clone();
    task::spawn(async move {
        if node.cluster.stats().connected {
            let _ = timeout(START_WAIT, node.informed.wait()).await;
        } else {
            weir_core::throttled!(warn, "this node takes no clients until it has reached Redis");
        }
        listening.await;
    });
}

fn address_of(listener: &Option<TcpListener>) -> Option<SocketAddr> {
    listener.as_ref().and_then(|listener| listener.local_addr().ok())
}
