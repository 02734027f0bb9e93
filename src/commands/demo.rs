//! `weir demo`

use std::{net::TcpListener, sync::Arc};

use actix_web::{HttpResponse, web};
use anyhow::{Context, Result};
use futures_util::stream;
use indicatif::ProgressBar;
use weir_cluster::MemoryStore;
use weir_config::{LogFormat, LogLevel, Sources};
use weir_media::picture::TestPicture;

use super::{serve::Signals, target::Target, terminal::print, uplink::Uplink};
use crate::{logging, server::Server};

const ANY_PORT: &str = "127.0.0.1:0";
const FILES: [(&str, &str, &str); 5] = [
    ("/", "text/html", include_str!("../../web/demo/index.html")),
    ("/demo.js", "text/javascript", include_str!("../../web/demo/demo.js")),
    ("/fragments.js", "text/javascript", include_str!("../../web/demo/fragments.js")),
    ("/mpegts.js", "text/javascript", include_str!("../../web/demo/mpegts.js")),
    ("/mp4.js", "text/javascript", include_str!("../../web/demo/mp4.js")),
];

/// Run three nodes with a test picture, and serve a page that plays it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir demo --port 8000")]
pub struct Args {
    /// The page's port on 127.0.0.1; by default 8080, or any free one if that is taken
    #[arg(long)]
    port: Option<u16>,
}

pub async fn run(args: Args) -> Result<()> {
    let _log = logging::start(LogLevel::Warn, LogFormat::Text);
    let (store, mut signals) = (MemoryStore::default(), Signals::listen()?);
    let page_address = args.port.map_or_else(|| if_free("127.0.0.1:8080"), |port| format!("127.0.0.1:{port}"));
    let source = start_node(&store, "node-1", ANY_PORT, "off").await?;
    let _bystander = start_node(&store, "node-2", ANY_PORT, "off").await?;
    let edge = start_node(&store, "node-3", &page_address, &if_free("127.0.0.1:9090")).await?;

    let target = Target::new(source.node.cluster.me().url.parse()?, &source.node.settings);
    let (id, progress) = ("demo".parse()?, ProgressBar::hidden());
    let mut uplink = Uplink::open(&target, &id, &progress).await?;
    let (page, admin) = edge.address.zip(edge.admin_address).context("the third node has no listener")?;
    print(&format!(
        "Three nodes are running. A test picture goes into node-1, and comes out of node-3.\n\n  \
         Watch it:          http://{page}/\n  \
         See the cluster:   weir status --url http://{admin}\n  \
         Save the stream:   weir pull demo demo.ts --url ws://{page}/\n\nCtrl-C stops the demo."
    ))?;
    tokio::select! {
        sent = uplink.send_all(stream::iter(TestPicture::default().map(Ok)), true) => sent,
        _ = signals.next() => Ok(()),
    }
}

fn if_free(address: &str) -> String {
    if TcpListener::bind(address).is_ok() { address } else { ANY_PORT }.into()
}

/// The user's own settings are left out, so that the demo works the same everywhere.
async fn start_node(store: &MemoryStore, id: &str, listen: &str, admin: &str) -> Result<Server> {
    let flags = [
        ("node-id", id),
        ("listen", listen),
        ("admin-listen", admin),
        ("workers", "1"),
        ("rtc-listen", ANY_PORT),
        ("rtmp-listen", "off"),
    ];
    let sources =
        Sources { flags: flags.map(|(name, value)| (name.into(), value.into())).into(), ..Sources::default() };
    Server::start(&sources.load()?, Arc::new(store.clone()), pages).await
}

fn pages(config: &mut web::ServiceConfig) {
    for (path, kind, body) in FILES {
        config.route(
            path,
            web::get().to(move || async move {
                HttpResponse::Ok().content_type(format!("{kind}; charset=utf-8")).body(body)
            }),
        );
    }
}
