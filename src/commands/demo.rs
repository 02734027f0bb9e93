//! `weir demo`

use std::{
    collections::BTreeMap,
    fs,
    net::{SocketAddr, TcpListener, UdpSocket},
    path::{Path, PathBuf},
    process,
    sync::Arc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::FutureExt;
use serde_json::json;
use tokio::{
    sync::{Notify, oneshot},
    time::{MissedTickBehavior, interval},
};
use weir_cluster::{LEASE, MemoryStore};
use weir_config::{LogFormat, LogLevel, Sources};
use weir_core::{context::NodeContext, ffmpeg::Ffmpeg, relay::FragmentClient};
use weir_media::picture::TestPicture;
use weir_protocol::fragments::{Fragment, Message, Push};

use super::{serve::Signals, terminal::print};
use crate::{
    admin::Demo,
    faces, logging,
    server::{Pace, Server},
};

const ANY_PORT: &str = "127.0.0.1:0";
const SRT_ADDRESS: &str = "127.0.0.1:8890";
const STREAM: &str = "demo";
/// The same picture, pulled over SRT while someone watches.
const PULLED: &str = "pulled";
/// The same picture, restreamed over RTMP.
const RESTREAMED: &str = "restreamed";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const DELETION_TRIES: usize = 20;

/// Run three nodes with a test picture, and the console
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir demo --port 8000")]
pub struct Args {
    /// The console's port on 127.0.0.1; by default 9090, or any free one if that is taken
    #[arg(long)]
    port: Option<u16>,
}

/// What the three nodes share.
#[derive(Clone)]
struct Setup {
    store: MemoryStore,
    /// Each node has its data folder in it.
    folder: PathBuf,
    can_encode: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let _log = logging::start(LogLevel::Error, LogFormat::Text);
    let folder = tempfile::Builder::new().prefix("weir-demo-").tempdir().context("cannot make a temporary folder")?;
    let can_encode =
        Ffmpeg::find(Path::new("ffmpeg")).is_some_and(|ffmpeg| ffmpeg.try_encoder("libx264", "veryfast").is_ok());
    let setup = Setup { store: MemoryStore::default(), folder: folder.path().into(), can_encode };
    let mut signals = Signals::listen()?;
    let mut switches = BTreeMap::new();
    for id in ["node-1", "node-2"] {
        switches.insert(id, start_killable(setup.clone(), id).await?);
    }
    let console = args.port.map_or_else(|| if_free("127.0.0.1:9090"), |port| format!("127.0.0.1:{port}"));
    let srt = if UdpSocket::bind(SRT_ADDRESS).is_ok() { SRT_ADDRESS } else { ANY_PORT };
    let kill = Box::new(move |id: &str| switches.get(id).map(|switch| switch.notify_waiters()).is_some());
    let host = start_node(
        &setup,
        "node-3",
        [&if_free("127.0.0.1:8080"), &console, &if_free("127.0.0.1:1935"), srt],
        Some(Demo { stream: STREAM, kill }),
    )
    .await?;

    let (public, console) =
        host.admin.listeners.plain.zip(host.admin_address).context("the third node has no listener")?;
    let (rtmp, srt) =
        host.admin.listeners.rtmp.zip(host.admin.listeners.srt).context("the third node has no RTMP or SRT")?;
    set_rules(&host.node, can_encode, rtmp, srt).await?;
    let encoding = match can_encode {
        true => "It is also encoded in a second size, and has a latest picture.",
        false => "With ffmpeg installed, it would also get a second size and a latest picture.",
    };
    let welcome = format!(
        "Three nodes are running. A test picture goes into node-1, and comes out of node-3.\n\
         It is recorded, can be rewound, is restreamed as \"{RESTREAMED}\", and is pulled as \"{PULLED}\".\n{encoding}\n\n  \
         Open the console:  http://{console}/\n  \
         Only the picture:  http://{public}/watch/{STREAM}\n  \
         Pulled on demand:  http://{public}/watch/{PULLED}\n  \
         Low-latency HLS:   http://{public}/hls/{STREAM}/llhls.m3u8\n  \
         Over SRT:          ffplay 'srt://{srt}?streamid=read:{STREAM}'\n  \
         See the cluster:   weir status --url http://{console}\n  \
         Save the stream:   weir pull {STREAM} demo.ts --url ws://{public}/\n\nCtrl-C stops the demo, and deletes its recordings."
    );
    tokio::select! {
        sent = send_picture(&host.node, welcome) => sent,
        _ = signals.next() => {
            // The nodes still write. So a deletion can fail, and they must get no time to make their folders again.
            let is_deleted = (0..DELETION_TRIES).any(|_| fs::remove_dir_all(folder.path()).is_ok());
            ensure!(is_deleted, "cannot delete {}", folder.path().display());
            process::exit(0)
        }
    }
}

/// They are set as the API would set them, so that the console can change them.
async fn set_rules(host: &NodeContext, can_encode: bool, rtmp: SocketAddr, srt: SocketAddr) -> Result<()> {
    // The picture takes 27 MB a minute, and the temporary folder may be in memory.
    let kept = json!({"match": STREAM, "record": true, "retention": "5m", "dvr": "5m"});
    let restream = json!({"match": STREAM, "restream": [format!("rtmp://{rtmp}/live/{RESTREAMED}?key=any")]});
    let pull = json!({"match": PULLED, "source": format!("srt://{srt}?streamid=read:{STREAM}"), "on_demand": true});
    let encoded = json!({"match": STREAM, "renditions": "ORIGINAL,320x180-25", "previews": "256x144,10"});
    let rules = [("record", kept), ("restream", restream), ("pull", pull)];
    for (name, rule) in rules.into_iter().chain(can_encode.then_some(("encode", encoded))) {
        host.rules.apply(&host.rules.propose(&[(name.parse()?, rule)], &[])?).await?;
    }
    Ok(())
}

fn if_free(address: &str) -> String {
    if TcpListener::bind(address).is_ok() { address } else { ANY_PORT }.into()
}

/// The user's own settings are left out, so that the demo works the same everywhere.
async fn start_node(
    setup: &Setup,
    id: &str,
    [listen, admin, rtmp, srt]: [&str; 4],
    demo: Option<Demo>,
) -> Result<Server> {
    let folder = setup.folder.join(id);
    let flags = [
        ("node-id", id),
        ("listen", listen),
        ("admin-listen", admin),
        ("rtmp-listen", rtmp),
        ("srt-listen", srt),
        ("data-dir", &folder.to_string_lossy()),
        ("encoder-capacity", if setup.can_encode { "2" } else { "off" }),
        ("workers", "1"),
    ];
    let sources = Sources { flags: flags.map(|(name, value)| (name.into(), value.into())).into(), ..faces::sources() };
    Server::start(&sources.load()?, Arc::new(setup.store.clone()), &faces::all(), demo).await
}

/// Runs a node on threads of its own, which the returned switch stops as a crash would. It then starts again.
async fn start_killable(setup: Setup, id: &'static str) -> Result<Arc<Notify>> {
    let switch = Arc::new(Notify::new());
    let (started, outcome) = oneshot::channel();
    let killed = switch.clone();
    let mut started = Some(started);
    thread::spawn(move || {
        loop {
            let system = actix::System::new();
            system.block_on(async {
                let server = start_node(&setup, id, [ANY_PORT, "off", "off", "off"], None).await;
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
