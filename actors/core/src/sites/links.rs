//! Keeps this node's atlas current: over the site's links if it holds them, and otherwise from the node that does.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet, VecDeque},
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use weir_cluster::{Excerpt, Replicated};
use weir_protocol::Instance;

use super::{
    claim::{Contest, Crossing},
    export::{Bulletin, Heard, Hello, RowsBeyond, SiteNews},
    state::{Door, Network},
};
use crate::{
    context::NodeContext,
    peers::{Question, Refused, ask_at},
};

const CLAIM_KEY: &str = "links";
const RETRY_AFTER: Duration = Duration::from_millis(250);
/// Between looks at a door that is not in use.
const KNOCK_EVERY: Duration = Duration::from_millis(500);
/// So that a storm of publishers crosses in batches.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
/// The round trip is the least of this many, since some include a handshake.
const SAMPLES: usize = 8;

pub(super) struct Links {
    pub node: Arc<NodeContext>,
    pub network: Arc<Network>,
}

/// Whether this node holds the site's links.
struct Holding {
    network: Arc<Network>,
    is_holder: AtomicBool,
}

/// The checksums of another site's tables, and the node that has told them.
type TableTotals = Option<(Instance, BTreeMap<String, u64>)>;

impl Links {
    pub async fn run(self) {
        let holding = Arc::new(Holding { network: self.network.clone(), is_holder: false.into() });
        self.node.peers.answer(&holding, async |holding, Heard(since)| {
            let Holding { network, is_holder } = &*holding;
            if !is_holder.load(Relaxed) {
                return Ok(None);
            }
            network.await_news(|atlas| Some(atlas.bookmark()) != since).await;
            let news = network.atlas.lock().news_of_abroad(since, Instant::now());
            Ok(Some((news, network.doors.lock().clone())))
        });
        let mut failed = None;
        loop {
            match Crossing::contest(&self.node, CLAIM_KEY, failed.take()).await {
                Contest::Won(crossing) => {
                    holding.is_holder.store(true, Relaxed);
                    tokio::select! {
                        () = crossing.lost() => {}
                        () = self.hold() => {}
                    }
                    holding.is_holder.store(false, Relaxed);
                }
                Contest::Lost(claim) => {
                    self.copy(claim.node).await;
                    failed = Some(claim);
                    sleep(RETRY_AFTER).await;
                }
            }
        }
    }

    /// Returns when the holder fails, or drains.
    async fn copy(&self, holder: Instance) {
        let mut bookmark = None;
        while self.node.cluster.member(holder).is_some_and(|holder| !holder.draining)
            && let Ok(Some((news, doors))) = self.node.peers.ask(holder, &Heard(bookmark)).await
        {
            bookmark = Some(news.bookmark);
            self.set_doors(doors);
            self.network.read(news);
            sleep(SHORTEST_PAUSE).await;
        }
    }

    /// Every node logs a door's problem, so that an operator finds it in any log.
    fn set_doors(&self, mut doors: Vec<Door>) {
        let mut known = self.network.doors.lock();
        for door in &mut doors {
            let before = known.iter().find(|before| before.url == door.url);
            door.site = door.site.take().or_else(|| before?.site.clone());
            if before.is_some_and(|before| before.problem == door.problem && before.site == door.site) {
                continue;
            }
            let (url, site) = (door.shown_url(), door.site.as_deref());
            match &door.problem {
                Some(problem) => tracing::warn!(url, site, problem, "a link to another site is down"),
                None if site.is_some() => tracing::info!(url, site, "a link to a site is up"),
                None => {}
            }
        }
        *known = doors;
    }

    fn change_door(&self, url: &str, change: impl Fn(&mut Door)) {
        let mut doors = self.network.doors.lock().clone();
        doors.iter_mut().filter(|door| door.url == url).for_each(change);
        self.set_doors(doors);
    }

    async fn hold(&self) {
        let urls: Vec<_> = self.node.settings.site_peers.0.iter().map(ToString::to_string).collect();
        let known = self.network.doors.lock().clone();
        let door = |url: &String| {
            let unknown = || Door { url: url.clone(), site: None, problem: None, round_trip: None };
            known.iter().find(|door| door.url == *url).cloned().unwrap_or_else(unknown)
        };
        self.set_doors(urls.iter().map(door).collect());
        let followed = RefCell::default();
        join_all(urls.iter().map(|url| Link::new(self, url).run(&followed))).await;
    }
}

/// The use of one door.
struct Link<'a> {
    links: &'a Links,
    url: &'a str,
    delays: RefCell<VecDeque<Duration>>,
}

impl<'a> Link<'a> {
    fn new(links: &'a Links, url: &'a str) -> Self {
        Self { links, url, delays: RefCell::default() }
    }

    /// A site is followed through one of its doors at a time. The others are only knocked at.
    async fn run(self, followed: &RefCell<BTreeSet<String>>) {
        loop {
            let problem = match self.knock().await {
                Ok(site) if site != self.links.network.name && followed.borrow_mut().insert(site.clone()) => {
                    let (totals, told) = watch::channel(None);
                    let Err(problem) = tokio::select! {
                        ended = self.follow(&site, totals) => ended,
                        ended = self.merge_tables(told) => ended,
                    };
                    followed.borrow_mut().remove(&site);
                    Some(problem)
                }
                knocked => knocked.err(),
            };
            if let Some(problem) = problem {
                self.delays.borrow_mut().clear();
                self.links
                    .change_door(self.url, |door| (door.problem, door.round_trip) = (Some(problem.clone()), None));
            }
            sleep(KNOCK_EVERY).await;
        }
    }

    /// Returns the site's name.
    async fn knock(&self) -> Result<String, String> {
        let Links { node, network } = self.links;
        let began = Instant::now();
        let (site, answerer) = self.ask(&Hello, None).await?;
        let is_listed = match site == network.name {
            true => node.cluster.at_home(answerer).is_some(),
            false => !node.sites.is_up(&site) || node.sites.of(answerer).as_ref() == Some(&site),
        };
        if !is_listed {
            return Err(format!("two sites are named {site:?}, unless a node has only just joined it; see site.name"));
        }
        self.note_answer(&site, began.elapsed());
        Ok(site)
    }

    async fn follow(&self, site: &str, totals: watch::Sender<TableTotals>) -> Result<Infallible, String> {
        let mut bookmark = None;
        loop {
            let began = Instant::now();
            let Bulletin { news, tables, waited } = self.ask(&SiteNews(bookmark), None).await?;
            if !news.is_only_of(site) {
                return Err("the URL leads to more than one site".into());
            }
            self.note_answer(site, began.elapsed().saturating_sub(waited));
            bookmark = Some(news.bookmark);
            totals.send_replace(Some((news.bookmark.node, tables)));
            self.links.network.read(news);
            sleep(SHORTEST_PAUSE).await;
        }
    }

    /// Apart from the news, which a large table must not hold up.
    async fn merge_tables(&self, mut told: watch::Receiver<TableTotals>) -> Result<Infallible, String> {
        let mut merged = BTreeMap::new();
        loop {
            told.changed().await.map_err(|_| "the link has closed")?;
            let Some((teller, totals)) = told.borrow_and_update().clone() else { continue };
            for table in self.links.node.cluster.replicated() {
                let Some(total) = totals.get(table.name()).copied() else { continue };
                if total == table.checksums().total() || merged.get(table.name()) == Some(&total) {
                    continue;
                }
                match self.fetch(&table, teller).await {
                    Ok(rows) => {
                        // A task of its own, since rows that are taken here must reach the directory too.
                        let importing = table.clone();
                        let _ = crate::task::spawn(async move { importing.import(rows).await }).await;
                        merged.insert(table.name(), total);
                    }
                    Err(error) => {
                        crate::throttled!(warn, table = table.name(), error, "cannot read another site's table")
                    }
                }
            }
        }
    }

    async fn fetch(&self, table: &Replicated, teller: Instance) -> Result<Excerpt, String> {
        self.ask(&RowsBeyond(table.name().into(), table.checksums()), Some(teller)).await
    }

    async fn ask<Q: Question>(&self, question: &Q, node: Option<Instance>) -> Result<Q::Answer, String> {
        let pass = self.links.network.pass();
        match timeout(question.timeout(), ask_at(self.url, &pass, node, question)).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(error)) if error.is::<Refused>() => {
                Err("it refuses this site's pass: site.secret differs, or its clock is an hour ahead".into())
            }
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err("it does not answer in time".into()),
        }
    }

    fn note_answer(&self, site: &str, delay: Duration) {
        let mut delays = self.delays.borrow_mut();
        delays.truncate(SAMPLES - 1);
        delays.push_front(delay);
        let round_trip = delays.iter().min().copied();
        self.links.change_door(self.url, |door| {
            (door.site, door.problem, door.round_trip) = (Some(site.into()), None, round_trip);
        });
    }
}
