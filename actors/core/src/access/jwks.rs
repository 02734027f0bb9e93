//! Keeps the identity provider's keys current.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use tokio::{
    sync::Mutex,
    task::spawn_blocking,
    time::{Instant, sleep, timeout},
};
use weir_config::{HttpUrl, Settings};
use weir_protocol::auth::{Keyring, PublicKeys};

use crate::{
    context::{NodeContext, provider},
    socket::http_client,
    task,
    webhook::{TIMEOUT, USER_AGENT},
};

/// However many tokens name a key that is not known, they cause one fetch in this time.
const DEMAND_INTERVAL: Duration = Duration::from_secs(5);
const FILE_INTERVAL: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 1 << 20;

pub(super) struct Jwks {
    node: Arc<NodeContext>,
    /// It is locked during a fetch.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// What the keys in use were read from.
    text: Option<String>,
    demanded_at: Option<Instant>,
}

impl Jwks {
    pub fn start(node: Arc<NodeContext>) -> Result<Arc<Self>> {
        check_file(&node.settings)?;
        let jwks = Arc::new(Self { node, state: Mutex::default() });
        if jwks.node.settings.has_public_keys() {
            task::spawn(jwks.clone().follow());
        }
        Ok(jwks)
    }

    /// Returns when the keys are as new as a token may ask for.
    pub async fn demand(self: &Arc<Self>) {
        let jwks = self.clone();
        // A task of its own, so that a client which hangs up does not use up the fetch.
        let fetching = task::spawn(async move {
            let mut state = jwks.state.lock().await;
            if state.demanded_at.is_none_or(|time| time.elapsed() >= DEMAND_INTERVAL) {
                jwks.refresh(&mut state).await;
                state.demanded_at = Some(Instant::now());
            }
        });
        let _ = fetching.await;
    }

    async fn follow(self: Arc<Self>) {
        let settings = &self.node.settings;
        let interval = if settings.jwks_file.is_some() { FILE_INTERVAL } else { settings.jwks_refresh };
        loop {
            let has_worked = self.refresh(&mut *self.state.lock().await).await;
            sleep(if has_worked { interval } else { interval.min(RETRY_INTERVAL) }).await;
        }
    }

    async fn refresh(&self, state: &mut State) -> bool {
        let loaded = self.load(state).await.inspect_err(|error| {
            self.node.metrics.jwks_failures.inc();
            crate::throttled!(warn, error = format!("{error:#}"), "cannot get the public keys; the last ones stay");
        });
        loaded.is_ok()
    }

    async fn load(&self, state: &mut State) -> Result<()> {
        let settings = &self.node.settings;
        let text = match (&settings.jwks_url, settings.jwks_file.clone()) {
            (Some(url), _) => timeout(TIMEOUT, fetch(url)).await.context("the provider did not answer")??,
            (None, path) => spawn_blocking(move || read(&path.unwrap_or_default())).await??,
        };
        if state.text.as_ref() != Some(&text) {
            let public = Some(Arc::new(PublicKeys::parse(&text, provider(settings))?));
            self.node.keys.rcu(|held| Keyring { public: public.clone(), ..Keyring::clone(held) });
            state.text = Some(text);
        }
        Ok(())
    }
}

/// A provider may be away for a while, but a file that is wrong at the start is a mistake.
pub fn check_file(settings: &Settings) -> Result<()> {
    let Some(path) = &settings.jwks_file else { return Ok(()) };
    let keys = read(path).and_then(|text| Ok(PublicKeys::parse(&text, provider(settings))?));
    keys.map(drop).with_context(|| format!("cannot use jwks.file {}", path.display()))
}

fn read(path: &Path) -> Result<String> {
    weir_config::read_text(path).map_err(anyhow::Error::msg)
}

async fn fetch(url: &HttpUrl) -> Result<String> {
    let request = http_client().get(url.0.as_str()).insert_header(("user-agent", USER_AGENT)).force_close();
    let mut response = request.send().await.map_err(|error| anyhow!("{error}"))?;
    ensure!(response.status().is_success(), "the provider answered {}", response.status());
    Ok(String::from_utf8(response.body().limit(MAX_BYTES).await?.into())?)
}
