//! What keeps a channel to one publisher in the whole cluster.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use weir_cluster::{Member, Table};
use weir_protocol::{
    Instance,
    control::{Name, Publication, Resolution},
};

use weir_core::{
    channel::{Layout, Renditions},
    outbox::Event,
    peers::Question,
    publish_job::Finish,
};

use super::{liveness::answers_directly, state::Coordinator};

const RENDITIONS_LIFETIME: Duration = Duration::from_secs(1);
const MAX_CACHED: usize = 10_000;

/// Another publisher wants the channel of this publish. The answer is whether it may have it.
#[derive(Serialize, Deserialize)]
pub(super) struct MakeWay(pub Publication);

impl Question for MakeWay {
    const NAME: &'static str = "make-way";
    type Answer = bool;
}

/// Asks a node of another site for a channel's entry in that site's directory.
#[derive(Serialize, Deserialize)]
pub(super) struct ClaimOf(pub Name);

impl Question for ClaimOf {
    const NAME: &'static str = "channel-claim";
    type Answer = Option<Claim>;
}

/// A channel's entry in the directory. It is void once its node is dead.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Claim {
    pub stream: Publication,
    pub node: Instance,
    pub reports_silence: bool,
    /// The encoder's node, and the job's id.
    pub job: Option<(Instance, Name)>,
    /// Each resolution, and its stream.
    pub renditions: Vec<(String, String)>,
    #[serde(default)]
    pub layout: Layout,
    #[serde(default)]
    pub has_sound_rung: bool,
    /// For asking its node when the directory no longer lists that.
    #[serde(default)]
    pub contact: Option<Member>,
}

impl Claim {
    /// Returns whether the channel is this publish's now. It is taken from a publisher that has gone silent.
    pub async fn acquire(&self, coordinator: &Arc<Coordinator>) -> bool {
        let holder = match self.put(coordinator, None).await {
            Ok(None) => return true,
            Ok(Some(holder)) => holder,
            // Without the directory, this node can speak only for its own channels.
            Err(_) => return coordinator.make_way_for(&self.stream),
        };
        // A server of weir's is in its node's process. If the node does not answer, the publisher is not heard either.
        let answer = coordinator.node.peers.ask(holder.node, &MakeWay(holder.stream.clone())).await.ok();
        let is_void = answer.unwrap_or(holder.reports_silence || coordinator.is_gone(holder.node));
        let is_taken = is_void
            && match self.put(coordinator, Some(&holder.stream)).await {
                Ok(other) => other.is_none(),
                Err(_) => coordinator.make_way_for(&self.stream),
            };
        if is_taken && answer.is_none() {
            holder.clean_up(coordinator).await;
        }
        is_taken
    }

    pub fn listed(&self) -> Renditions {
        Renditions {
            layout: if self.job.is_none() { Layout::Original } else { self.layout },
            has_sound_rung: self.has_sound_rung,
            streams: self.renditions.iter().map(|(size, stream)| (Resolution::parse(size), stream.clone())).collect(),
            viewed: self.job.is_none().then(|| self.stream.clone()),
        }
    }

    /// Writes it again. Returns false if the channel is another's by now.
    pub async fn renew(&self, coordinator: &Coordinator) -> bool {
        !matches!(self.put(coordinator, None).await, Ok(Some(_)))
    }

    /// If this fails, the next publisher asks this node, and hears that the channel is free.
    pub async fn release(&self, coordinator: &Coordinator) {
        let others = |held: Option<Self>| held.filter(|held| held.stream != self.stream);
        let _ = coordinator.node.cluster.update(Table::Channels, self.stream.channel.as_str(), others).await;
    }

    /// Returns the claim that is in the way, if any is other than `replaced`.
    async fn put(
        &self,
        coordinator: &Coordinator,
        replaced: Option<&Publication>,
    ) -> Result<Option<Self>, weir_cluster::Error> {
        let put = |held: Option<Self>| {
            held.filter(|held| held.stream != self.stream && Some(&held.stream) != replaced)
                .or_else(|| Some(self.clone()))
        };
        Ok(coordinator
            .node
            .cluster
            .update(Table::Channels, self.stream.channel.as_str(), put)
            .await?
            .filter(|held| held.stream != self.stream))
    }

    /// Does for a lost node what that would have done at the channel's end.
    async fn clean_up(self, coordinator: &Coordinator) {
        let (job_node, id) = self.job.unwrap_or((self.node, self.stream.id));
        let job = Publication { channel: self.stream.channel, id };
        coordinator.outbox.emit(&job, Event::Closed);
        if job_node != self.node {
            // If this is lost, the job stops once its reports have gone unanswered for a while.
            let _ = coordinator.node.peers.ask(job_node, &Finish { job, grace_seconds: 0 }).await;
        }
    }
}

/// Clears the claims of nodes that are dead. Every node may, and the one that is first tells the application.
/// Returns false if some must be looked at again.
pub(super) async fn sweep(coordinator: &Arc<Coordinator>) -> bool {
    let Ok(claims) = coordinator.node.cluster.entries::<Claim>(Table::Channels).await else { return false };
    let mut is_alive = BTreeMap::new();
    let mut is_done = true;
    for (channel, claim) in claims.into_iter().filter(|(_, claim)| coordinator.is_unlisted(claim.node)) {
        if let Entry::Vacant(unasked) = is_alive.entry(claim.node) {
            unasked.insert(answers_directly(&coordinator.node.peers, claim.contact.as_ref()).await);
        }
        if is_alive[&claim.node] || !coordinator.is_gone(claim.node) {
            is_done = false;
            continue;
        }
        let mut void = None;
        let clear = |held: Option<Claim>| {
            void = held.clone().filter(|held| held.node == claim.node);
            held.filter(|_| void.is_none())
        };
        match (coordinator.node.cluster.update(Table::Channels, &channel, clear).await, void) {
            (Ok(_), Some(void)) => void.clean_up(coordinator).await,
            (cleared, _) => is_done &= cleared.is_ok(),
        }
    }
    is_done
}

impl Coordinator {
    /// See [`Channels::renditions`](weir_core::channel::Channels::renditions).
    pub(crate) async fn renditions(
        &self,
        channel: &Name,
        wanted: Option<&str>,
    ) -> Result<Option<Renditions>, weir_cluster::Error> {
        if let Some(own) = self.own_renditions(channel) {
            return Ok(Some(own));
        }
        let cached = self.renditions.lock().get(channel).cloned();
        if let Some((_, renditions)) = cached.as_ref().filter(|(at, _)| at.elapsed() < RENDITIONS_LIFETIME)
            && wanted.is_none_or(|wanted| renditions.as_ref().is_some_and(|renditions| renditions.has(wanted)))
        {
            return Ok(renditions.clone());
        }
        let renditions = match self.claim_in_any_site(channel).await {
            Ok(claim) => claim.as_ref().map(Claim::listed),
            Err(error) => return cached.map(|(_, renditions)| renditions).ok_or(error),
        };
        let mut cache = self.renditions.lock();
        if cache.len() >= MAX_CACHED {
            cache.clear();
        }
        cache.insert(channel.clone(), (Instant::now(), renditions.clone()));
        Ok(renditions)
    }

    async fn claim_in_any_site(&self, channel: &Name) -> Result<Option<Claim>, weir_cluster::Error> {
        let at_home = self.node.cluster.entry::<Claim>(Table::Channels, channel.as_str()).await;
        let source = channel.as_str().parse().ok().and_then(|stream| self.node.sites.source(&stream));
        let Some(source) = source.filter(|_| !matches!(at_home, Ok(Some(_)))) else { return at_home };
        let answer = self.node.peers.ask(source.epoch.node, &ClaimOf(channel.clone())).await;
        answer.map_err(|why| weir_cluster::Error(why.to_string()))
    }

    fn own_renditions(&self, channel: &Name) -> Option<Renditions> {
        // No id sorts before this one.
        let first = Publication { channel: channel.clone(), id: "-".parse().ok()? };
        let state = self.state.lock();
        let own = state.channels.range(first..).take_while(|(stream, _)| stream.channel == *channel);
        own.filter_map(|(_, own)| own.view.as_ref()).last().map(|(_, renditions)| renditions.clone())
    }
}
