//! Gets every sheet to every node. A node sends its own as it changes, and fetches what it has missed.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::join_all, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};
use weir_cluster::{Cluster, Member};
use weir_core::{
    peers::{Peers, Question},
    sites::{SiteState, Sites},
};
use weir_protocol::Instance;

use super::{
    archive::{Archive, DAMAGED},
    sheet::{Sheet, SheetId},
    viewers::{Count, PeerViewers},
};

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// A larger sheet goes at once to only this many nodes. The others fetch it when they next compare.
const LARGE_SHEET_BYTES: usize = 128 << 10;
const LARGE_SHEET_COPIES: usize = 2;
/// A report waits this long for another site's sheets. Those that have come by then are kept for the next.
const REPORT_WAIT: Duration = Duration::from_secs(8);
const CONCURRENT_FETCHES: usize = 8;
const COMPARE_INTERVAL: Duration = Duration::from_secs(30);
const NEWCOMER_INTERVAL: Duration = Duration::from_millis(500);

/// A node's viewers, and its sheet if that has changed.
#[derive(Serialize, Deserialize)]
struct Update {
    from: Instance,
    viewers: Vec<Count>,
    sheet: Option<Sheet>,
}

impl Question for Update {
    const NAME: &'static str = "usage-update";
    type Answer = ();
}

#[derive(Serialize, Deserialize)]
struct Versions;

impl Question for Versions {
    const NAME: &'static str = "usage-versions";
    type Answer = Vec<(SheetId, u64)>;

    fn timeout(&self) -> Duration {
        FETCH_TIMEOUT
    }
}

#[derive(Serialize, Deserialize)]
struct Fetch(SheetId);

impl Question for Fetch {
    const NAME: &'static str = "usage-sheet";
    type Answer = Option<Sheet>;

    fn timeout(&self) -> Duration {
        FETCH_TIMEOUT
    }
}

pub(super) struct Replication {
    pub archive: Arc<Archive>,
    pub viewers: PeerViewers,
    cluster: Cluster,
    peers: Peers,
    sites: Sites,
    /// The nodes whose sheets this one has had, each with those that it could not give.
    compared: Mutex<BTreeMap<Instance, Vec<SheetId>>>,
}

impl Replication {
    pub fn new(archive: Arc<Archive>, cluster: Cluster, peers: Peers, sites: Sites) -> Arc<Self> {
        let own = Arc::new(Self {
            archive,
            viewers: PeerViewers::default(),
            cluster,
            peers,
            sites,
            compared: Mutex::default(),
        });
        own.peers.answer(&own, async |own, Update { from, viewers, sheet }| {
            own.viewers.note(from, viewers);
            own.archive.with(move |archive| sheet.iter().for_each(|sheet| archive.keep(sheet))).await;
            Ok(())
        });
        own.peers.answer(&own, async |own, Versions| Ok(own.archive.with(|archive| archive.versions()).await));
        own.peers
            .answer(&own, async |own, Fetch(id)| Ok(own.archive.with(move |archive| archive.whole_copy(id)).await));
        own
    }

    /// `is_final` tells that the sheet will not change again.
    pub async fn send(&self, viewers: Vec<Count>, sheet: Option<Sheet>, is_final: bool) {
        let from = self.cluster.me().instance;
        let is_large = !is_final && sheet.as_ref().is_some_and(|sheet| sheet.rows.len() > LARGE_SHEET_BYTES);
        let brief = Update { from, viewers: viewers.clone(), sheet: None };
        let whole = Update { from, viewers, sheet };
        let mut nodes = self.cluster.peers();
        nodes.sort_by_key(|node| (node.draining, node.instance.0.wrapping_sub(from.0)));
        let calls = nodes.iter().enumerate().map(|(place, node)| {
            let call = if is_large && place >= LARGE_SHEET_COPIES { &brief } else { &whole };
            self.peers.ask_member(node, call)
        });
        join_all(calls).await;
    }

    /// The nodes that may have sheets of this time which this one has never had. This blocks.
    pub fn unheard(&self, time: &Range<u64>) -> Vec<String> {
        let compared = self.compared.lock().clone();
        let is_missed = |id: &SheetId| time.contains(&id.period) && self.archive.lacks(*id, DAMAGED);
        let is_unheard =
            |node: &Member| compared.get(&node.instance).is_none_or(|damaged| damaged.iter().any(is_missed));
        self.cluster.peers().into_iter().filter(is_unheard).map(|node| node.id).collect()
    }

    pub async fn keep_comparing(&self) {
        tokio::join!(self.keep_comparing_at_home(), self.keep_comparing_abroad());
    }

    /// So that usage outlives its site. It is apart, since a slow link must hold nothing up at home.
    async fn keep_comparing_abroad(&self) {
        while self.sites.is_linked() {
            sleep(COMPARE_INTERVAL).await;
            if let Some(node) = fastrand::choice(self.cluster.abroad()) {
                self.compare(node.instance).await;
            }
        }
    }

    /// With each node that joins, and now and then with any.
    async fn keep_comparing_at_home(&self) {
        let mut tried = BTreeSet::new();
        let mut due = Instant::now() + COMPARE_INTERVAL;
        loop {
            let nodes: Vec<_> = self.cluster.peers().iter().map(|node| node.instance).collect();
            self.compared.lock().retain(|node, _| nodes.contains(node));
            tried.retain(|node| nodes.contains(node));
            if Instant::now() >= due {
                due = Instant::now() + COMPARE_INTERVAL;
                tried = self
                    .compared
                    .lock()
                    .iter()
                    .filter(|(_, damaged)| damaged.is_empty())
                    .map(|(node, _)| *node)
                    .collect();
                fastrand::choice(&nodes).into_iter().for_each(|node| _ = tried.remove(node));
            }
            for node in nodes {
                if tried.insert(node)
                    && let Some(damaged) = self.compare(node).await
                {
                    self.compared.lock().insert(node, damaged);
                }
            }
            sleep(NEWCOMER_INTERVAL).await;
        }
    }

    /// Takes the latest sheets of the other sites, or of `only` one. Returns the sites that did not give them all.
    pub async fn fetch_abroad(&self, time: &Range<u64>, only: Option<&str>) -> Vec<String> {
        let fetch = async |site: String| {
            let (node, versions) = self.peers.ask_site(&site, &Versions).await.ok()?;
            let wanted = versions.into_iter().filter(|(id, _)| time.contains(&id.period)).collect();
            self.fetch(node, wanted).await.filter(Vec::is_empty)
        };
        let is_asked = |site: &SiteState| site.is_up && only.is_none_or(|only| only == site.name);
        let sites: Vec<_> = self.sites.states().into_iter().filter(is_asked).map(|site| site.name).collect();
        let fetched = join_all(sites.iter().map(|site| timeout(REPORT_WAIT, fetch(site.clone())))).await;
        let failed = sites.iter().zip(fetched).filter(|(_, fetched)| !matches!(fetched, Ok(Some(_))));
        let out_of_reach = self.sites.stand_ins().into_iter().filter(|site| site.is_in(only)).map(|site| site.id);
        failed.map(|(site, _)| format!("site {site}")).chain(out_of_reach).collect()
    }

    /// Returns the sheets that the node lists and cannot give.
    async fn compare(&self, node: Instance) -> Option<Vec<SheetId>> {
        self.fetch(node, self.peers.ask(node, &Versions).await.ok()?).await
    }

    async fn fetch(&self, node: Instance, mut theirs: Vec<(SheetId, u64)>) -> Option<Vec<SheetId>> {
        let missing = self.archive.with(|archive| {
            theirs.retain(|(id, version)| archive.lacks(*id, *version));
            theirs
        });
        let mut damaged = Vec::new();
        let ask = async |(id, _)| (id, self.peers.ask(node, &Fetch(id)).await);
        let mut answers = stream::iter(missing.await.into_iter().rev()).map(ask).buffered(CONCURRENT_FETCHES);
        while let Some((id, answer)) = answers.next().await {
            match answer.ok()? {
                Some(sheet) => self.archive.with(move |archive| archive.keep(&sheet)).await,
                None => damaged.push(id),
            }
        }
        Some(damaged)
    }
}
