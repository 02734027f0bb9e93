//! What a node holds of the other sites.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use weir_cluster::{Atlas, Cluster, Member, News, Summary};
use weir_config::Settings;
use weir_protocol::{
    Epoch, Instance, Lookup, Record, SourceState, StreamId, Verdict,
    auth::{Denied, NodePass},
};

use crate::clock;

/// One of the URLs in `site.peers`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Door {
    pub url: String,
    /// The site that last answered there.
    pub site: Option<String>,
    /// Why it cannot be used now.
    pub problem: Option<String>,
    pub round_trip: Option<Duration>,
}

impl Door {
    /// Without its query, which may hold a secret.
    pub fn shown_url(&self) -> &str {
        self.url.split('?').next().unwrap_or_default()
    }
}

/// Another site, as this node knows it.
pub struct SiteState {
    pub name: String,
    pub is_up: bool,
    pub networks: String,
    pub location: Option<(f64, f64)>,
    pub round_trip: Option<Duration>,
}

/// What this node fetches from one other site.
#[derive(Default)]
pub struct Traffic {
    pub bytes: AtomicU64,
    pub streams: AtomicUsize,
}

pub(super) struct Network {
    pub name: String,
    secrets: Vec<String>,
    pub cluster: Cluster,
    pub atlas: Mutex<Atlas>,
    pub doors: Mutex<Vec<Door>>,
    /// Wakes those who wait for news.
    pub changed: watch::Sender<()>,
    traffic: Mutex<BTreeMap<String, Arc<Traffic>>>,
}

impl Network {
    pub fn read(&self, news: News) {
        let mut atlas = self.atlas.lock();
        let (before, summaries) = (atlas.bookmark(), atlas.summaries_version());
        let records = atlas.read(news, Instant::now());
        if atlas.summaries_version() != summaries {
            self.list_nodes(&atlas);
        }
        if atlas.bookmark() != before {
            self.changed.send_replace(());
        }
        drop(atlas);
        for (stream, record) in records {
            self.cluster.hear_abroad(stream, record);
        }
    }

    /// Forgets the sites to which no door leads any more.
    pub fn tidy(&self) {
        let wanted: Vec<_> = self.doors.lock().iter().filter_map(|door| door.site.clone()).collect();
        let now = Instant::now();
        let mut atlas = self.atlas.lock();
        let before = atlas.sites(now).count();
        atlas.tidy(|site| wanted.iter().any(|name| name == site), now);
        if atlas.sites(now).count() != before {
            self.list_nodes(&atlas);
        }
    }

    fn list_nodes(&self, atlas: &Atlas) {
        // A node abroad is reached through a door only, whatever its site has said.
        let listed = |site: &str, node: &Member| Member { site: Some(site.into()), url: String::new(), ..node.clone() };
        let sites = atlas.sites(Instant::now());
        let nodes = sites.flat_map(|(site, summary, _)| summary.nodes.iter().map(move |node| listed(site, node)));
        self.cluster.set_abroad(nodes.collect::<Vec<_>>());
    }

    pub fn pass(&self) -> String {
        self.secrets.first().and_then(|secret| NodePass::sign(secret, clock::unix_seconds())).unwrap_or_default()
    }

    /// The sites that are not heard, by name, and the doors that lead to no known site, by URL.
    fn out_of_reach(&self) -> Vec<(Option<String>, String)> {
        let doors = self.doors.lock().clone();
        let atlas = self.atlas.lock();
        let missed = |door: Door| match &door.site {
            None => Some((None, format!("site at {}", door.shown_url()))),
            Some(site) if *site == self.name || atlas.is_up(site, Instant::now()) => None,
            Some(site) => Some((door.site.clone(), format!("site {site}"))),
        };
        let mut missed: Vec<_> = doors.into_iter().filter_map(missed).collect();
        missed.sort();
        missed.dedup();
        missed
    }
}

/// A handle on the other sites. For a cluster that is in no network, it changes no answer and costs nothing.
#[derive(Clone)]
pub struct Sites(Option<Arc<Network>>);

impl Sites {
    pub(crate) fn new(settings: &Settings, cluster: &Cluster) -> Self {
        let name = settings.site_name.as_ref().filter(|_| settings.site_secret.is_some());
        let door = |url: &url::Url| Door { url: url.to_string(), site: None, problem: None, round_trip: None };
        Self(name.map(|name| {
            Arc::new(Network {
                name: name.0.clone(),
                secrets: settings.site_secrets(),
                cluster: cluster.clone(),
                atlas: Atlas::new(cluster.me().instance, name.0.clone(), settings.grace).into(),
                doors: Mutex::new(settings.site_peers.0.iter().map(door).collect()),
                changed: watch::Sender::new(()),
                traffic: Mutex::default(),
            })
        }))
    }

    pub(super) fn network(&self) -> Option<&Arc<Network>> {
        self.0.as_ref()
    }

    pub fn is_linked(&self) -> bool {
        self.0.is_some()
    }

    /// The site of a node that is in another.
    pub fn of(&self, node: Instance) -> Option<String> {
        self.0.as_ref()?.cluster.member_abroad(node)?.site
    }

    /// Whether a node is none of this site's, although its own may not be known here.
    pub fn is_stranger(&self, node: Instance) -> bool {
        self.0.as_ref().is_some_and(|network| network.cluster.at_home(node).is_none())
    }

    pub fn is_up(&self, site: &str) -> bool {
        self.0.as_ref().is_some_and(|network| network.atlas.lock().is_up(site, Instant::now()))
    }

    pub fn states(&self) -> Vec<SiteState> {
        let Some(network) = &self.0 else { return Vec::new() };
        let doors = self.doors();
        let state = |(name, summary, is_up): (&str, &Summary, bool)| {
            let own = doors.iter().filter(|door| door.site.as_deref() == Some(name));
            let round_trip = own.filter_map(|door| door.round_trip).min();
            SiteState {
                name: name.into(),
                is_up,
                networks: summary.networks.clone(),
                location: summary.location,
                round_trip,
            }
        };
        network.atlas.lock().sites(Instant::now()).map(state).collect()
    }

    pub fn doors(&self) -> Vec<Door> {
        self.0.iter().flat_map(|network| network.doors.lock().clone()).collect()
    }

    /// The URLs that lead to a site: those that answer, or else all.
    pub(crate) fn urls(&self, site: &str) -> Vec<String> {
        let mut doors = self.doors();
        doors.retain(|door| door.site.as_deref() == Some(site));
        let has_open = doors.iter().any(|door| door.problem.is_none());
        doors.into_iter().filter(|door| door.problem.is_none() || !has_open).map(|door| door.url).collect()
    }

    /// Something that can be asked, and never answers, for each site that is out of reach. So every list names it.
    pub fn stand_ins(&self) -> Vec<Member> {
        let stand_in = |(site, id)| Member {
            instance: Instance(0),
            id,
            url: String::new(),
            version: String::new(),
            draining: false,
            key: String::new(),
            settings: None,
            site,
        };
        self.0.iter().flat_map(|network| network.out_of_reach()).map(stand_in).collect()
    }

    /// Whether another site may have streams that this node does not know of.
    pub fn has_gaps(&self) -> bool {
        self.0.as_ref().is_some_and(|network| {
            !network.out_of_reach().is_empty()
                || network.atlas.lock().sites(Instant::now()).any(|(_, summary, _)| !summary.is_settled)
        })
    }

    /// The stream's live source in another site that is within reach.
    pub fn source(&self, stream: &StreamId) -> Option<Record> {
        let source = self.0.as_ref()?.atlas.lock().source(stream, Instant::now());
        source.filter(|record| record.state == SourceState::Live)
    }

    /// See [`Atlas::has_jobs_abroad`].
    pub fn has_jobs_abroad(&self, stream: &StreamId, own: Option<Epoch>) -> bool {
        self.0.as_ref().is_some_and(|network| network.atlas.lock().has_jobs_abroad(stream, own, Instant::now()))
    }

    /// See [`Atlas::resolve`].
    pub(crate) fn resolve(&self, stream: &StreamId, at_home: Lookup) -> Lookup {
        let Some(network) = &self.0 else { return at_home };
        let resolved = network.atlas.lock().resolve(stream, at_home, Instant::now());
        if resolved == Lookup::Missing && self.has_gaps() { Lookup::Unavailable } else { resolved }
    }

    /// See [`Atlas::judge`].
    pub(crate) fn judge(&self, stream: &StreamId, offered: Record, at_home: Verdict) -> Verdict {
        self.0.as_ref().map_or(at_home, |network| network.atlas.lock().judge(stream, offered, at_home, Instant::now()))
    }

    /// What this node shows at a door.
    pub(crate) fn pass(&self) -> String {
        self.0.as_ref().map(|network| network.pass()).unwrap_or_default()
    }

    pub(crate) fn verify(&self, pass: &str) -> Result<(), Denied> {
        let secrets = self.0.iter().flat_map(|network| &network.secrets);
        let verdicts = secrets.map(|secret| NodePass::verify(secret, pass, clock::unix_seconds()));
        verdicts.reduce(|one, other| other.or(one)).unwrap_or(Err(Denied::Signature))
    }

    pub(crate) fn traffic_from(&self, site: &str) -> Arc<Traffic> {
        let of = |network: &Arc<Network>| network.traffic.lock().entry(site.into()).or_default().clone();
        self.0.as_ref().map(of).unwrap_or_default()
    }

    /// For each other site, the bytes of media that this node has fetched from it, and the streams that it fetches now.
    pub fn traffic(&self) -> BTreeMap<String, (u64, usize)> {
        let all = self.0.iter().flat_map(|network| network.traffic.lock().clone());
        all.map(|(site, from)| (site, (from.bytes.load(Relaxed), from.streams.load(Relaxed)))).collect()
    }
}
