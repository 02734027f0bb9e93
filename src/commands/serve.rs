//! `weir serve`

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    task::spawn_blocking,
};
use weir_actors::keyring;
use weir_cluster::{Connector, MemoryStore, RedisConnector};
use weir_config::{Loaded, Sources};
use weir_protocol::auth::Action;

use crate::{
    admin::Admin,
    logging,
    server::{Pace, Server, raise_descriptor_limit, shrink_after_crowds},
};

const SECRET_CHECK_INTERVAL: Duration = Duration::from_secs(2);

pub async fn run(sources: Sources) -> Result<()> {
    let loaded = sources.load()?;
    run_loaded(sources, loaded).await
}

pub async fn run_loaded(sources: Sources, loaded: Loaded) -> Result<()> {
    let settings = &loaded.settings;
    let _log = logging::start(settings.log_level, settings.log_format);
    raise_descriptor_limit();
    let mut signals = Signals::listen()?;
    let directory: Arc<dyn Connector> = match &settings.redis_url {
        Some(url) => Arc::new(RedisConnector::new(url, settings)?),
        None => Arc::new(MemoryStore::default()),
    };
    let server = Server::start(&loaded, directory).await?;
    for (action, name) in [(Action::Publish, "publish"), (Action::Play, "play")] {
        if server.node.keyring.load().is_open(action) {
            tracing::info!("anyone who reaches this node can {name} without a token");
        }
    }
    actix::spawn(shrink_after_crowds(server.node.clone()));
    if loaded.has_secret_files() {
        actix::spawn(follow_secrets(sources, server.admin.clone()));
    }
    let pace = tokio::select! {
        pace = signals.next() => pace,
        () = server.node.drain_begun() => Pace::Gentle,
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

/// Takes up rotated secrets. A change that would open what was protected needs a restart.
async fn follow_secrets(sources: Sources, admin: Arc<Admin>) {
    let (sources, mut reported) = (Arc::new(sources), None);
    loop {
        tokio::time::sleep(SECRET_CHECK_INTERVAL).await;
        let sources = sources.clone();
        let Ok(loaded) = spawn_blocking(move || sources.load()).await else { return };
        let outcome = loaded.map_err(|errors| errors.to_string()).and_then(|loaded| {
            let (before, keys, tokens) =
                (admin.node.keyring.load(), keyring(&loaded.settings), loaded.settings.admin_tokens());
            let opens = |action| keys.is_open(action) && !before.is_open(action);
            if opens(Action::Publish) || opens(Action::Play) || tokens.is_empty() && !admin.tokens.load().is_empty() {
                return Err("a secret was removed; restart the node if that is meant".into());
            }
            admin.node.keyring.store(Arc::new(keys));
            admin.tokens.store(Arc::new(tokens));
            Ok(())
        });
        let error = outcome.err();
        if error.is_some() && error != reported {
            tracing::warn!(error, "keeping the old secrets");
        }
        reported = error;
    }
}
