//! What a node knows of the sites of its network: each one's nodes, and the records of its directory.
//!
//! It has no sockets and no clock. A copy is kept current by asking another for the [`News`] since a [`Bookmark`]. A site
//! tells others only of itself, so no record travels in a circle.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use weir_protocol::{Epoch, Instance, Lookup, Record, SourceState, StreamId, Verdict};

use crate::Member;

/// A site that has not been heard for this long is out of reach.
pub const SITE_SILENCE: Duration = Duration::from_secs(6);
/// A copy that has not asked for this long gets everything again.
const KEEP_REMOVALS: Duration = Duration::from_secs(60);

/// What a site says of itself.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    /// Without their addresses and keys.
    pub nodes: Vec<Member>,
    /// False while its directory may lack records.
    pub is_settled: bool,
    pub networks: String,
    /// Latitude and longitude.
    pub location: Option<(f64, f64)>,
}

/// How far one node's atlas has been read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    pub node: Instance,
    pub version: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct News {
    pub bookmark: Bookmark,
    pages: Vec<Page>,
}

/// What has changed of one site.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Page {
    site: String,
    /// How long ago the site was heard.
    age: Duration,
    summary: Option<Summary>,
    /// Records that it does not list are gone.
    is_whole: bool,
    records: Vec<(StreamId, Option<Record>)>,
}

impl News {
    /// Whether it tells of this site and no other.
    pub fn is_only_of(&self, site: &str) -> bool {
        matches!(&self.pages[..], [page] if page.site == site)
    }
}

struct Entry {
    /// Unset once the site's directory has forgotten it.
    record: Option<Record>,
    version: u64,
    since: Instant,
}

#[derive(Default)]
struct Site {
    summary: Summary,
    summary_version: u64,
    nodes: BTreeSet<Instance>,
    up_until: Option<Instant>,
    records: BTreeMap<StreamId, Entry>,
    /// The streams by the version of their last change.
    changes: BTreeMap<u64, StreamId>,
    /// Changes up to this version can no longer be told one by one.
    floor: u64,
}

impl Site {
    fn is_up(&self, now: Instant) -> bool {
        self.up_until.is_some_and(|until| now < until)
    }

    fn describe(&mut self, summary: Summary, version: &mut u64) {
        if summary != self.summary {
            *version += 1;
            self.nodes = summary.nodes.iter().map(|node| node.instance).collect();
            (self.summary, self.summary_version) = (summary, *version);
        }
    }

    /// Returns whether it was news.
    fn set(&mut self, stream: &StreamId, record: Option<Record>, version: &mut u64, now: Instant) -> bool {
        if self.records.get(stream).and_then(|entry| entry.record) == record {
            return false;
        }
        *version += 1;
        if let Some(earlier) = self.records.insert(stream.clone(), Entry { record, version: *version, since: now }) {
            self.changes.remove(&earlier.version);
        }
        self.changes.insert(*version, stream.clone());
        true
    }

    /// Adds a removal for each stream that `records` lacks.
    fn complete(&self, records: &mut Vec<(StreamId, Option<Record>)>) {
        let listed: BTreeSet<_> = records.iter().map(|(stream, _)| stream.clone()).collect();
        records.extend(self.records.keys().filter(|stream| !listed.contains(*stream)).map(|gone| (gone.clone(), None)));
    }

    fn page(&self, name: &str, since: Option<u64>, now: Instant) -> Page {
        let since = since.filter(|since| *since >= self.floor);
        let changed = self.changes.range(since.unwrap_or(0).saturating_add(1)..);
        Page {
            site: name.into(),
            age: SITE_SILENCE.saturating_sub(self.up_until.map_or(Duration::ZERO, |until| until - now)),
            summary: (since < Some(self.summary_version)).then(|| self.summary.clone()),
            is_whole: since.is_none(),
            records: changed.map(|(_, stream)| (stream.clone(), self.records[stream].record)).collect(),
        }
    }
}

pub struct Atlas {
    me: Instance,
    name: String,
    grace: Duration,
    version: u64,
    home: Site,
    abroad: BTreeMap<String, Site>,
}

impl Atlas {
    pub fn new(me: Instance, name: String, grace: Duration) -> Self {
        Self { me, name, grace, version: 0, home: Site::default(), abroad: BTreeMap::new() }
    }

    pub fn bookmark(&self) -> Bookmark {
        Bookmark { node: self.me, version: self.version }
    }

    pub fn describe_home(&mut self, summary: Summary) {
        self.home.describe(summary, &mut self.version);
    }

    /// This site's directory has announced it.
    pub fn note_home(&mut self, stream: &StreamId, record: Record, now: Instant) {
        self.home.set(stream, Some(record), &mut self.version, now);
    }

    /// Takes all records of this site's directory, which was asked for them at `asked`.
    pub fn load_home(&mut self, records: Vec<(StreamId, Record)>, asked: Bookmark, now: Instant) {
        let mut records = records.into_iter().map(|(stream, record)| (stream, Some(record))).collect();
        self.home.complete(&mut records);
        for (stream, record) in records {
            if self.home.records.get(&stream).is_none_or(|entry| entry.version <= asked.version) {
                self.home.set(&stream, record, &mut self.version, now);
            }
        }
    }

    /// For another site.
    pub fn news_of_home(&self, since: Option<Bookmark>, now: Instant) -> News {
        let page = Page { age: Duration::ZERO, ..self.home.page(&self.name, self.own_version(since), now) };
        News { bookmark: self.bookmark(), pages: vec![page] }
    }

    /// For another node of this site.
    pub fn news_of_abroad(&self, since: Option<Bookmark>, now: Instant) -> News {
        let pages = self.abroad.iter().map(|(name, site)| site.page(name, self.own_version(since), now));
        News { bookmark: self.bookmark(), pages: pages.collect() }
    }

    /// Whether [`Self::news_of_home`] would tell of a change.
    pub fn has_home_changed(&self, since: Option<Bookmark>) -> bool {
        let last = self.home.changes.last_key_value().map_or(0, |(version, _)| *version);
        self.own_version(since) < Some(last.max(self.home.summary_version))
    }

    fn own_version(&self, since: Option<Bookmark>) -> Option<u64> {
        since.filter(|since| since.node == self.me).map(|since| since.version)
    }

    /// Returns the records that this node's streams should hear of.
    pub fn read(&mut self, news: News, now: Instant) -> Vec<(StreamId, Record)> {
        let mut told = Vec::new();
        for Page { site, age, summary, is_whole, mut records } in news.pages {
            if site == self.name {
                continue;
            }
            let site = self.abroad.entry(site).or_default();
            let was_up = site.is_up(now);
            let nodes_before = summary.is_some().then(|| site.nodes.clone());
            site.up_until = site.up_until.max(Some(now + SITE_SILENCE.saturating_sub(age)));
            if let Some(summary) = summary {
                site.describe(summary, &mut self.version);
            }
            if is_whole {
                site.complete(&mut records);
            }
            records.retain(|(stream, record)| site.set(stream, *record, &mut self.version, now));
            if !site.is_up(now) {
                continue;
            }
            let mut fresh: BTreeMap<_, _> =
                records.into_iter().filter_map(|(stream, record)| Some((stream, record?))).collect();
            // A source that has come within reach is news, although its record is as it was.
            if !was_up || nodes_before.is_some() {
                let is_new = |node| !was_up || nodes_before.as_ref().is_some_and(|before| !before.contains(&node));
                let held = site.records.iter().filter_map(|(stream, entry)| Some((stream, entry.record?)));
                let found = held.filter(|(_, record)| record.state == SourceState::Live && is_new(record.epoch.node));
                fresh.extend(found.map(|(stream, record)| (stream.clone(), record)));
            }
            let is_void =
                |record: &Record| record.state == SourceState::Live && !site.nodes.contains(&record.epoch.node);
            told.extend(fresh.into_iter().filter(|(_, record)| !is_void(record)));
        }
        told
    }

    /// Forgets the sites that are not `wanted`, and old removals.
    pub fn tidy(&mut self, wanted: impl Fn(&str) -> bool, now: Instant) {
        self.abroad.retain(|name, _| wanted(name));
        for site in self.abroad.values_mut().chain([&mut self.home]) {
            let is_old = |_: &StreamId, entry: &mut Entry| entry.record.is_none() && now >= entry.since + KEEP_REMOVALS;
            for (_, entry) in site.records.extract_if(.., is_old) {
                site.changes.remove(&entry.version);
                site.floor = site.floor.max(entry.version);
            }
        }
    }

    /// For a node that no site asks. It must [load](Self::load_home) them again before it answers one.
    pub fn forget_home(&mut self) {
        self.version += 1;
        self.home = Site { floor: self.version, ..Site::default() };
    }

    /// The other sites, each with whether it is within reach.
    pub fn sites(&self, now: Instant) -> impl Iterator<Item = (&str, &Summary, bool)> {
        self.abroad.iter().map(move |(name, site)| (name.as_str(), &site.summary, site.is_up(now)))
    }

    /// Rises whenever the summary of another site changes.
    pub fn summaries_version(&self) -> u64 {
        self.abroad.values().map(|site| site.summary_version).max().unwrap_or(0)
    }

    pub fn is_up(&self, site: &str, now: Instant) -> bool {
        self.abroad.get(site).is_some_and(|site| site.is_up(now))
    }

    /// The stream's source in another site that is within reach.
    pub fn source(&self, stream: &StreamId, now: Instant) -> Option<Record> {
        let standing = |site: &Site| {
            let Entry { record, since, .. } = site.records.get(stream).filter(|_| site.is_up(now))?;
            record.filter(|record| match record.state {
                SourceState::Live => site.nodes.contains(&record.epoch.node),
                SourceState::Lost => now < *since + self.grace,
                SourceState::Ended => false,
            })
        };
        self.abroad.values().filter_map(standing).max_by_key(precedence)
    }

    /// Whether a stream's jobs are another site's. `own` is the source that this node has, or relays.
    pub fn has_jobs_abroad(&self, stream: &StreamId, own: Option<Epoch>, now: Instant) -> bool {
        self.source(stream, now).is_some_and(|source| source.state == SourceState::Live && Some(source.epoch) >= own)
    }

    /// Adds the other sites to what this one's directory has answered. A miss is one only if all of them are heard.
    pub fn resolve(&self, stream: &StreamId, at_home: Lookup, now: Instant) -> Lookup {
        let own = if let Lookup::Found(record) = at_home { Some(record) } else { None };
        match own.into_iter().chain(self.source(stream, now)).max_by_key(precedence) {
            Some(record) => Lookup::Found(record),
            None if self.abroad.values().all(|site| site.is_up(now) && site.summary.is_settled) => at_home,
            None => Lookup::Unavailable,
        }
    }

    /// The same for an offer. A new source must outrank all that other sites have had, whatever their clocks say.
    pub fn judge(&self, stream: &StreamId, offered: Record, at_home: Verdict, now: Instant) -> Verdict {
        let newest = self.abroad.values().filter_map(|site| site.records.get(stream)?.record).max();
        match (at_home, newest.filter(|newest| *newest > offered)) {
            _ if offered.state != SourceState::Live => at_home,
            (Verdict::Outranked(winner), newer) => Verdict::Outranked(newer.map_or(winner, |newer| newer.max(winner))),
            (_, Some(newer)) => Verdict::Outranked(newer),
            (Verdict::Stored { previous }, None) => {
                Verdict::Stored { previous: previous.max(self.source(stream, now)) }
            }
            (Verdict::Unavailable, None) => at_home,
        }
    }
}

/// A publisher that has vanished in one site does not hide one that is live in another.
fn precedence(record: &Record) -> (bool, Record) {
    (record.state == SourceState::Live, *record)
}
