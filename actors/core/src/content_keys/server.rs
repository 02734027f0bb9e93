//! Gets keys from a CPIX server. One node of its source's site decides on each key of a stream, so that all keep the last
//! one together while the server is away. Keys are held in memory alone.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use weir_cluster::Member;
use weir_config::{HttpUrl, Settings};
use weir_protocol::{
    Digest, StreamId,
    encryption::{
        ContentKey, KeyId,
        cpix::{self, SystemName},
    },
};

use super::{NO_SECRET, secrets};
use crate::{
    cache::Cache,
    context::NodeContext,
    homes::Homes,
    peers::{ANSWER_TIMEOUT, Question},
    socket::http_client,
    webhook::{TIMEOUT, USER_AGENT},
};

const PURPOSE: &str = "cpix";
const MAX_ANSWER_BYTES: usize = 64 << 10;
const MAX_HELD: usize = 8192;
/// A stream without a key costs the server one request in this time.
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// A stream, and the start of a period.
type Slot = (StreamId, u32);
/// The error is fit for a viewer.
type Outcome = Result<Arc<ContentKey>, String>;

/// Asks a stream's home for the key of a period.
#[derive(Serialize, Deserialize)]
struct Decide(Slot);

impl Question for Decide {
    const NAME: &'static str = "content-key";
    type Answer = Outcome;

    fn timeout(&self) -> Duration {
        TIMEOUT + 4 * ANSWER_TIMEOUT
    }
}

/// Asks a node of another site for the key that its site has decided on.
#[derive(Serialize, Deserialize)]
struct SiteKey(Slot);

impl Question for SiteKey {
    const NAME: &'static str = "content-key-of-site";
    type Answer = Outcome;

    fn timeout(&self) -> Duration {
        TIMEOUT + 5 * ANSWER_TIMEOUT
    }
}

/// Asks for the key that a node has for this period, or else for the nearest, with its period.
#[derive(Serialize, Deserialize)]
struct Nearest(Slot);

impl Question for Nearest {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "held-key";
    type Answer = Option<(u32, Arc<ContentKey>)>;
}

pub(super) struct KeyServer {
    node: Arc<NodeContext>,
    homes: Arc<Homes>,
    url: HttpUrl,
    systems: Vec<SystemName>,
    /// Each with the time of its last use.
    held: Mutex<BTreeMap<Slot, (Arc<ContentKey>, Instant)>>,
    asked: Cache<Slot, Outcome>,
    decided: Cache<Slot, Outcome>,
}

fn systems(settings: &Settings) -> Result<Vec<SystemName>> {
    cpix::systems(&settings.drm_systems).map_err(|fix| anyhow!("drm.systems: {fix}"))
}

pub fn check_settings(settings: &Settings) -> Result<()> {
    systems(settings).map(drop)
}

/// An earlier period goes before a later one.
fn distance(from: u32, wanted: u32) -> (bool, u32) {
    (from > wanted, from.abs_diff(wanted))
}

impl KeyServer {
    pub fn start(node: &Arc<NodeContext>, homes: Arc<Homes>) -> Result<Option<Arc<Self>>> {
        let systems = systems(&node.settings)?;
        let Some(url) = node.settings.drm_cpix_url.clone() else { return Ok(None) };
        let [asked, decided] = [(); 2].map(|()| Cache::start(RETRY_AFTER, MAX_HELD));
        let server = Arc::new(Self { node: node.clone(), homes, url, systems, held: Mutex::default(), asked, decided });
        node.peers.answer(&server, async |server, Decide(slot)| Ok(server.decide(slot).await));
        node.peers.answer(&server, async |server, SiteKey(slot)| Ok(server.ask_home(slot).await));
        node.peers.answer(&server, async |server, Nearest(slot)| Ok(server.nearest(slot)));
        Ok(Some(server))
    }

    pub fn held(&self, stream: &StreamId, period: u32) -> Option<Arc<ContentKey>> {
        let mut held = self.held.lock();
        let (key, used) = held.get_mut(&(stream.clone(), period))?;
        *used = Instant::now();
        Some(key.clone())
    }

    /// Whether a node of this cluster can have listed the id.
    pub fn knows(&self, stream: &StreamId, id: KeyId) -> bool {
        self.held(stream, id.period()).is_some()
            || secrets(&self.node).iter().any(|secret| KeyId::derive(secret, PURPOSE, stream, id.period()) == id)
    }

    pub async fn key(&self, stream: &StreamId, period: u32) -> Outcome {
        if let Some(key) = self.held(stream, period) {
            return Ok(key);
        }
        let slot = (stream.clone(), period);
        let ask = async {
            if let Some(source) = self.node.sites.source(stream)
                && let Ok(outcome) = self.node.peers.ask(source.epoch.node, &SiteKey(slot.clone())).await
            {
                return Ok(outcome.map(|key| self.keep(slot.clone(), key)));
            }
            Ok::<_, String>(self.ask_home(slot.clone()).await)
        };
        Box::pin(self.asked.get(slot.clone(), ask)).await?
    }

    async fn ask_home(&self, slot: Slot) -> Outcome {
        if let Some(home) = self.homes.current().of(Digest::of(&[slot.0.as_str().as_bytes()]))
            && let Ok(outcome) = self.homes.ask(home, &Decide(slot.clone())).await
        {
            return outcome.map(|key| self.keep(slot, key));
        }
        Box::pin(self.decide(slot)).await
    }

    async fn nearest_of(&self, is_asked: impl Fn(&Member) -> bool, slot: &Slot) -> Option<(u32, Arc<ContentKey>)> {
        let (answers, _) = self.node.peers.ask_those(is_asked, &Nearest(slot.clone())).await.into_parts();
        answers.into_iter().filter_map(|(_, held)| held).min_by_key(|(own, _)| distance(*own, slot.1))
    }

    async fn decide(&self, slot: Slot) -> Outcome {
        let period = slot.1;
        let decide = async {
            // The stream's home may have been another node.
            let key = match self.nearest_of(|node| !node.is_abroad(), &slot).await {
                Some((own, key)) if own == period => key,
                nearest => match self.fetch(&slot).await {
                    Ok(key) => key.into(),
                    Err(error) => {
                        self.node.metrics.key_server_failures.inc();
                        // Its source may have been in another site. Those are asked only now, since one may be silent.
                        let abroad = self.nearest_of(Member::is_abroad, &slot).await;
                        let nearest = nearest.into_iter().chain(abroad).min_by_key(|(own, _)| distance(*own, period));
                        let keeps_last = nearest.is_some();
                        crate::throttled!(warn, stream = ?slot.0.as_str(), error, keeps_last, "the key server gave no key");
                        nearest.ok_or(format!("the stream waits for its key server: {error}"))?.1
                    }
                },
            };
            Ok(self.keep(slot.clone(), key))
        };
        self.decided.get(slot.clone(), async { Ok::<Outcome, String>(decide.await) }).await?
    }

    fn nearest(&self, (stream, period): Slot) -> Option<(u32, Arc<ContentKey>)> {
        let held = self.held.lock();
        let own = held.range((stream.clone(), 0)..=(stream, u32::MAX));
        own.map(|((_, own), (key, _))| (*own, key))
            .min_by_key(|(own, _)| distance(*own, period))
            .map(|(own, key)| (own, key.clone()))
    }

    /// Returns the key that was there first.
    fn keep(&self, slot: Slot, key: Arc<ContentKey>) -> Arc<ContentKey> {
        let mut held = self.held.lock();
        if held.len() >= MAX_HELD
            && let Some(idlest) = held.iter().min_by_key(|(_, (_, used))| *used).map(|(slot, _)| slot.clone())
        {
            held.remove(&idlest);
        }
        held.entry(slot).or_insert((key, Instant::now())).0.clone()
    }

    async fn fetch(&self, (stream, period): &Slot) -> Result<ContentKey, String> {
        let id = KeyId::derive(secrets(&self.node).first().ok_or(NO_SECRET)?, PURPOSE, stream, *period);
        let exchange = async {
            let authorization = self.node.settings.drm_cpix_authorization.as_ref();
            let headers = [("content-type", "application/xml"), ("x-speke-version", "2.0"), ("user-agent", USER_AGENT)];
            let headers = headers.into_iter().chain(authorization.map(|value| ("authorization", value.expose())));
            let request = headers.fold(http_client().post(self.url.0.as_str()), awc::ClientRequest::insert_header);
            let sent = request.force_close().send_body(cpix::write_request(stream, id, &self.systems));
            let mut response = sent.await.map_err(|_| "it cannot be reached")?;
            if !response.status().is_success() {
                return Err(format!("it answered {}", response.status()));
            }
            let body =
                response.body().limit(MAX_ANSWER_BYTES).await.map_err(|_| "its answer is cut off or too long")?;
            cpix::read_answer(&String::from_utf8_lossy(&body), id, &self.systems)
        };
        timeout(TIMEOUT, exchange).await.map_err(|_| "it does not answer")?
    }
}
