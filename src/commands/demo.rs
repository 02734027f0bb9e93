//! `weir demo`

use std::{collections::BTreeMap, net::TcpListener, sync::Arc, thread, time::Duration};

use anyhow::{Context, Result, anyhow};
use futures_util::FutureExt;
use tokio::{
    sync::{Notify, oneshot},
    time::{MissedTickBehavior, interval},
};
use weir_cluster::{LEASE, MemoryStore};
use weir_config::{LogFormat, LogLevel, Sources};
use weir_core::{context::NodeContext, relay::FragmentClient};
use weir_media::picture::TestPicture;
use weir_protocol::fragments::{Fragment, Message, Push};

use super::{serve::Signals, terminal::print};
use crate::{
    admin::Demo,
    faces, logging,
    server::{Pace, Server},
};

const ANY_PORT: &str = "127.0.0.1:0";
const STREAM: &str = "demo";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// Run three nodes with a test picture, and the console
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir demo --port 8000")]
pub struct Args {
    /// The console's port on 127.0.0.1; by default 9090, or any free one if that is taken
    #[arg(long)]
    port: Option<u16>,
}

pub async fn run(args: Args) -> Result<()> {
    let _log = logging::start(LogLevel::Error, LogFormat::Text);
    let store = MemoryStore::default();
    let mut signals = Signals::listen()?;
    let mut switches = BTreeMap::new();
    for id in ["node-1", "node-2"] {
        switches.insert(id, start_killable(store.clone(), id).await?);
    }
    let console = args.port.map_or_else(|| if_free("127.0.0.1:9090"), |port| format!("127.0.0.1:{port}"));
    let host = start_node(&store, "node-3", [&if_free("127.0.0.1:8080"), &console, &if_free("127.0.0.1:1935")]).await?;
    let kill = Box::new(move |id: &str| switches.get(id).map(|switch| switch.notify_waiters()).is_some());
    host.admin.demo.get_or_init(|| Demo { stream: STREAM, kill });

    let (public, console) =
        host.admin.listeners.plain.zip(host.admin_address).context("the third node has no listener")?;
    let welcome = format!(
        "Three nodes are running. A test picture goes into node-1, and comes out of node-3.\n\n  \
         Open the console:  http://{console}/\n  \
         Only the picture:  http://{public}/watch/{STREAM}\n  \
         See the cluster:   weir status --url http://{console}\n  \
         Save the stream:   weir pull {STREAM} demo.ts --url ws://{public}/\n\nCtrl-C stops the demo."
    );
    tokio::select! {
        sent = send_picture(&host.node, welcome) => sent,
        _ = signals.next() => Ok(()),
    }
}

fn if_free(address: &str) -> String {
    if TcpListener::bind(address).is_ok() { address } else { ANY_PORT }.into()
}

/// The user's own settings are left out, so that the demo works the same everywhere.
async fn start_node(store: &MemoryStore, id: &str, [listen, admin, rtmp]: [&str; 3]) -> Result<Server> {
    let flags = [
        ("node-id", id),
        ("listen", listen),
        ("admin-listen", admin),
        ("rtmp-listen", rtmp),
        ("encoder-capacity", "off"),
        ("workers", "1"),
    ];
    let sources = Sources { flags: flags.map(|(name, value)| (name.into(), value.into())).into(), ..faces::sources() };
    Server::start(&sources.load()?, Arc::new(store.clone()), &faces::all()).await
}

/// Runs a node on threads of its own, which the returned switch stops as a crash would. It then starts again.
async fn start_killable(store: MemoryStore, id: &'static str) -> Result<Arc<Notify>> {
    let switch = Arc::new(Notify::new());
    let (started, outcome) = oneshot::channel();
    let killed = switch.clone();
    let mut started = Some(started);
    thread::spawn(move || {
        loop {
            let system = actix::System::new();
            system.block_on(async {
                let server = start_node(&store, id, [ANY_PORT, "off", "off"]).await;
                let report = server.as_ref().map(drop).map_err(|error| anyhow!("{error:#}"));
                started.take().into_iter().zip([report]).for_each(|(started, report)| drop(started.send(report)));
                if let Ok(server) = server {
                    tokio::select! {
                        () = killed.notified() => {}
                        () = server.node.drain.begun().then(|()| server.drain(Pace::Gentle)) => {}
                    }
                }
                actix::System::current().stop();
            });
            drop(system.run());
            thread::sleep(LEASE);
        }
    });
    outcome.await?.map(|()| switch)
}

/// Publishes as any client would: to the first node that takes it, and to another when that one is gone.
/// `welcome` is printed once the stream is live, so that its links work at once.
async fn send_picture(host: &NodeContext, welcome: String) -> Result<()> {
    let mut welcome = Some(welcome);
    let mut client = None::<FragmentClient>;
    let mut seconds = interval(Duration::from_secs(1));
    let push = Message::Push(Push { stream: STREAM.parse()?, auth: String::new(), origin: None });
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for segment in TestPicture::default() {
        seconds.tick().await;
        client.take_if(|client| client.receive().now_or_never().is_some());
        let mut nodes = host.cluster.peers();
        nodes.sort_by(|a, b| a.id.cmp(&b.id));
        for node in nodes.into_iter().filter(|node| !node.draining).chain([host.cluster.me()]) {
            if client.is_none()
                && let Ok(mut connected) = FragmentClient::connect(&node.url, None, 0, CONNECT_TIMEOUT).await
            {
                client = connected.request(&push).await.ok().map(|_| connected);
            }
        }
        if let Some(client) = &mut client {
            // A failure shows when the next fragment is due.
            let _ = client.send(&Fragment { duration: segment.duration, data: segment.data }).await;
            welcome.take().iter().try_for_each(|welcome| print(welcome))?;
        }
    }
    Ok(())
}
