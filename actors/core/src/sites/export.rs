//! Answers other sites about this one, and this site's nodes about the others.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::broadcast::{Receiver, error::RecvError},
    time::{interval, timeout},
};
use weir_cluster::{Atlas, Bookmark, Checksums, Event, Excerpt, Member, News, Summary};
use weir_protocol::Instance;

use super::state::{Door, Network};
use crate::{context::NodeContext, http::Problem, peers::Question, task};

/// A question for news is answered after this long, although there is none.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The directory's records are read again this often, since it does not announce those that it forgets.
const RELOAD_EVERY: Duration = Duration::from_secs(30);
const TIDY_EVERY: Duration = Duration::from_secs(10);

/// Asks who is behind a door.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello;

impl Question for Hello {
    const NAME: &'static str = "site-hello";
    type Answer = (String, Instance);
}

/// Asks another site for its news, and waits for some.
#[derive(Serialize, Deserialize)]
pub(super) struct SiteNews(pub Option<Bookmark>);

#[derive(Serialize, Deserialize)]
pub(super) struct Bulletin {
    pub news: News,
    /// The total checksum of each replicated table.
    pub tables: BTreeMap<String, u64>,
    /// The part of the answer's delay that is not the link's.
    pub waited: Duration,
}

impl Question for SiteNews {
    const NAME: &'static str = "site-news";
    type Answer = Bulletin;

    fn timeout(&self) -> Duration {
        4 * HEARTBEAT
    }
}

/// Asks for the rows of a replicated table that a copy with these checksums may lack.
#[derive(Serialize, Deserialize)]
pub(super) struct RowsBeyond(pub String, pub Checksums);

impl Question for RowsBeyond {
    const NAME: &'static str = "rows-beyond";
    type Answer = Excerpt;

    fn timeout(&self) -> Duration {
        Duration::from_secs(60)
    }
}

/// Asks the node that holds this site's links what it has heard, and waits for some news.
#[derive(Serialize, Deserialize)]
pub(super) struct Heard(pub Option<Bookmark>);

impl Question for Heard {
    const NAME: &'static str = "heard";
    /// Unset if the node does not hold them.
    type Answer = Option<(News, Vec<Door>)>;

    fn timeout(&self) -> Duration {
        5 * HEARTBEAT / 2
    }
}

struct Export {
    node: Arc<NodeContext>,
    network: Arc<Network>,
    /// When the directory's records were last read. Unset if announcements may have been missed since.
    loaded: tokio::sync::Mutex<Option<Instant>>,
    /// Unset while no site asks this node, which then keeps no records of its own site.
    asked: Mutex<Option<Instant>>,
}

pub(super) fn start(node: &Arc<NodeContext>, network: &Arc<Network>) {
    let export =
        Arc::new(Export { node: node.clone(), network: network.clone(), loaded: None.into(), asked: None.into() });
    node.peers.answer(&export, async |export, Hello| Ok((export.network.name.clone(), export.node.instance)));
    node.peers.answer(&export, async |export, SiteNews(since)| Ok(export.bulletin(since).await));
    node.peers.answer(node, async |node, RowsBeyond(name, theirs)| {
        let table = node.cluster.replicated().into_iter().find(|table| table.name() == name);
        table.map(|table| table.beyond(&theirs)).ok_or_else(|| Problem::missing("table", &[]))
    });
    task::spawn(export.follow(node.cluster.events()));
}

impl Network {
    /// Returns when the atlas has news, or it is time to answer anyway.
    pub async fn await_news(&self, has_news: impl Fn(&Atlas) -> bool) {
        let mut changed = self.changed.subscribe();
        let waiting = async { while !has_news(&self.atlas.lock()) && changed.changed().await.is_ok() {} };
        let _ = timeout(HEARTBEAT, waiting).await;
    }
}

impl Export {
    async fn bulletin(&self, since: Option<Bookmark>) -> Bulletin {
        let Self { node, network, .. } = self;
        let began = Instant::now();
        // A balancer gives each question to another node, and only the bookmark's own knows what is new.
        let earlier = since.and_then(|since| node.cluster.member(since.node));
        if let Some(earlier) = earlier.filter(|earlier| earlier.instance != node.instance && !earlier.draining)
            && let Ok(Ok(bulletin)) = timeout(2 * HEARTBEAT, node.peers.ask_member(&earlier, &SiteNews(since))).await
        {
            return Bulletin { waited: began.elapsed(), ..bulletin };
        }
        *self.asked.lock() = Some(began);
        let is_loaded = self.load().await;
        network.atlas.lock().describe_home(self.summary(is_loaded));
        network.await_news(|atlas| atlas.has_home_changed(since)).await;
        let mut atlas = network.atlas.lock();
        // Again, since a new record may be of a new node.
        atlas.describe_home(self.summary(is_loaded));
        let news = atlas.news_of_home(since, Instant::now());
        drop(atlas);
        let tables =
            node.cluster.replicated().into_iter().map(|table| (table.name().into(), table.checksums().total()));
        Bulletin { news, tables: tables.collect(), waited: began.elapsed() }
    }

    /// Returns whether the atlas has all of the directory's records.
    async fn load(&self) -> bool {
        let mut loaded = self.loaded.lock().await;
        if loaded.is_none_or(|at| at.elapsed() >= RELOAD_EVERY) && self.node.cluster.is_settled() {
            let asked = self.network.atlas.lock().bookmark();
            if let Ok(records) = self.node.cluster.records().await {
                self.network.atlas.lock().load_home(records, asked, Instant::now());
                *loaded = Some(Instant::now());
            }
        }
        loaded.is_some()
    }

    fn summary(&self, is_loaded: bool) -> Summary {
        let NodeContext { cluster, settings, .. } = &*self.node;
        let nodes = [cluster.me()].into_iter().chain(cluster.peers()).chain(cluster.strays());
        let mut nodes: Vec<_> = nodes.map(|node| Member { url: String::new(), key: String::new(), ..node }).collect();
        nodes.sort_by_key(|node| node.instance);
        Summary {
            nodes,
            is_settled: is_loaded && cluster.is_settled(),
            networks: settings.site_networks.to_string(),
            location: settings.site_location.map(|location| (location.latitude, location.longitude)),
        }
    }

    async fn follow(self: Arc<Self>, mut events: Receiver<Event>) {
        let mut ticks = interval(TIDY_EVERY);
        loop {
            let event = tokio::select! {
                event = events.recv() => event,
                _ = ticks.tick() => {
                    self.tidy().await;
                    continue;
                }
            };
            match event {
                Ok(Event::Record(stream, record)) if self.asked.lock().is_some() => {
                    self.network.atlas.lock().note_home(&stream, record, Instant::now());
                    self.network.changed.send_replace(());
                }
                Ok(Event::Resynced) | Err(RecvError::Lagged(_)) => *self.loaded.lock().await = None,
                Ok(_) => {}
                Err(RecvError::Closed) => return,
            }
        }
    }

    async fn tidy(&self) {
        let mut loaded = self.loaded.lock().await;
        if self.asked.lock().take_if(|asked| asked.elapsed() >= RELOAD_EVERY).is_some() {
            *loaded = None;
            self.network.atlas.lock().forget_home();
        }
        self.network.tidy();
    }
}
