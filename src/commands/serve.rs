//! `weir serve`

use std::sync::Arc;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};
use weir_cluster::{Connector, MemoryStore, RedisConnector};
use weir_config::Sources;
use weir_core::outbox;
use weir_protocol::auth::Action;

use super::{config::check_data_dir, secrets};
use crate::{
    logging,
    server::{Pace, Server, raise_descriptor_limit, shrink_after_crowds},
};

pub async fn run(sources: Sources) -> Result<()> {
    let loaded = sources.load()?;
    let settings = &loaded.settings;
    let _log = logging::start(settings.log_level, settings.log_format);
    raise_descriptor_limit();
    let mut signals = Signals::listen()?;
    // A write past `ulimit -f` then fails as on a full disk, and does not end the process.
    let _too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    if let Err(error) = check_data_dir(settings) {
        tracing::warn!("{error}");
    }
    let directory: Arc<dyn Connector> = match &settings.redis_url {
        Some(url) => Arc::new(RedisConnector::new(url, settings)?),
        None => Arc::new(MemoryStore::open(
            settings.data_dir.join(".tables/outbox.json"),
            &outbox::lasting_tables(settings),
        )),
    };
    let server = Server::start(&loaded, directory, &crate::faces::all(), None).await?;
    for (action, name) in [(Action::Publish, "publish"), (Action::Play, "play")] {
        if server.node.keys.load().is_open(action) {
            tracing::info!("anyone who reaches this node can {name} without a token");
        }
    }
    actix::spawn(shrink_after_crowds(server.node.clone()));
    if loaded.has_secret_files() {
        actix::spawn(secrets::follow(sources, server.node.keys.clone(), Some(server.admin.clone())));
    }
    let pace = tokio::select! {
        pace = signals.next() => pace,
        () = server.node.drain.begun() => Pace::Gentle,
    };
    tokio::select! {
        () = server.drain(pace) => {}
        _ = signals.next() => tracing::warn!("a second signal ends the drain"),
    }
    Ok(())
}

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn listen() -> Result<Self> {
        Ok(Self { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }

    pub async fn next(&mut self) -> Pace {
        tokio::select! {
            _ = self.terminate.recv() => Pace::Gentle,
            _ = self.interrupt.recv() => Pace::Prompt,
        }
    }
}
