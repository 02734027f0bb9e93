//! Twenty sites of one node each, with the real atlas and ownership machine, under seeded partitions, links that fail one
//! way, late news, skewed clocks and restarts.

use std::time::{Duration, Instant};

use fastrand::Rng;
use weir_cluster::{Atlas, Bookmark, Member, Summary};
use weir_protocol::{Epoch, Instance, Lookup, Record, SourceState, StreamId, Verdict, ownership::*};

const SITES: usize = 20;
const GRACE: Duration = Duration::from_secs(10);
/// Less often than a real link speaks, and still within its silence.
const HEARTBEAT: Duration = Duration::from_secs(5);

struct Site {
    me: Instance,
    stream: StreamId,
    skew_micros: u64,
    atlas: Atlas,
    ownership: Ownership,
    /// What its directory holds, and since when.
    directory: Option<(Record, Instant)>,
    publisher: Option<Ticket>,
    /// The epoch that the current viewers were last given.
    fed_by: Option<Epoch>,
    /// For each other site, how far it has been read, and when.
    read: [Option<(Bookmark, Instant)>; SITES],
}

impl Site {
    fn start(index: usize, rng: &mut Rng) -> Self {
        let me = Instance(rng.u64(..));
        let mut atlas = Atlas::new(me, index.to_string(), GRACE);
        let [id, url, version, key] = Default::default();
        let node = Member { instance: me, id, url, version, key, draining: false, settings: None, site: None };
        atlas.describe_home(Summary { nodes: vec![node], is_settled: true, ..Summary::default() });
        Self {
            me,
            stream: "a".parse().unwrap(),
            skew_micros: if rng.bool() { 0 } else { rng.u64(..5_000_000) },
            atlas,
            ownership: Self::vacant(me),
            directory: None,
            publisher: None,
            fed_by: None,
            read: [None; SITES],
        }
    }

    fn vacant(me: Instance) -> Ownership {
        Ownership::new(Config { me, grace: GRACE, has_upstream: false })
    }

    fn listed(&self, now: Instant) -> Option<Record> {
        let stands = |(record, since): &(Record, Instant)| match record.state {
            SourceState::Live => record.epoch.node == self.me,
            SourceState::Lost => now < *since + GRACE,
            SourceState::Ended => false,
        };
        self.directory.filter(stands).map(|(record, _)| record)
    }

    fn lookup(&self, now: Instant) -> Lookup {
        self.atlas.resolve(&self.stream, self.listed(now).map_or(Lookup::Missing, Lookup::Found), now)
    }

    fn offer(&mut self, record: Record, now: Instant) -> Verdict {
        let at_home = match self.directory {
            Some((held, _)) if held > record => Verdict::Outranked(held),
            _ => {
                let previous = self.listed(now);
                self.directory = Some((record, now));
                self.atlas.note_home(&self.stream, record, now);
                Verdict::Stored { previous }
            }
        };
        self.atlas.judge(&self.stream, record, at_home, now)
    }

    fn step(&mut self, now: Now, input: impl FnOnce(&mut Ownership, Now)) {
        let now = Now { unix_micros: now.unix_micros + self.skew_micros, ..now };
        input(&mut self.ownership, now);
        while let Some(effect) = self.ownership.next_effect() {
            match effect {
                Effect::Lookup => self.ownership.looked_up(self.lookup(now.instant), now),
                Effect::Offer(record) => {
                    let verdict = self.offer(record, now.instant);
                    self.ownership.offered(record, verdict, now);
                }
                Effect::Admit(ticket, epoch) => {
                    assert_eq!(self.publisher.replace(ticket), None, "two publishers write on one node");
                    self.feed_from(epoch);
                }
                Effect::Evict(ticket, _) => {
                    self.publisher.take_if(|current| *current == ticket);
                }
                Effect::Connect(Route::Follow(epoch)) => self.feed_from(epoch),
                Effect::Connect(_) => {}
                Effect::End(_) | Effect::Finish => self.fed_by = None,
            }
        }
        // A node keeps no actor for a stream that it does not have.
        if self.ownership.role() == Role::Vacant {
            self.ownership = Self::vacant(self.me);
        }
    }

    fn feed_from(&mut self, epoch: Epoch) {
        assert!(self.fed_by.replace(epoch) < Some(epoch), "viewers went back to {epoch}");
    }

    fn epoch(&self) -> Option<Epoch> {
        self.ownership.role().epoch()
    }

    /// A job that has begun goes on for as long as its node has the stream, and no other site has the job.
    fn would_keep_job(&self, now: Instant) -> bool {
        self.epoch().is_some() && !self.atlas.has_jobs_abroad(&self.stream, self.epoch(), now)
    }
}

struct World {
    rng: Rng,
    now: Now,
    sites: Vec<Site>,
    /// Whether one site hears another.
    hears: [[bool; SITES]; SITES],
    tickets: u64,
}

impl World {
    fn publish(&mut self, index: usize) {
        self.tickets += 1;
        let ticket = Ticket(self.tickets);
        self.sites[index].step(self.now, |ownership, now| ownership.publisher_arrived(ticket, now));
    }

    fn watch(&mut self, index: usize) {
        self.sites[index].step(self.now, |ownership, _| ownership.demand());
    }

    /// Each link brings its news, but for the share of them that is `late`.
    fn pass(&mut self, time: Duration, late: f32) {
        self.now =
            Now { instant: self.now.instant + time, unix_micros: self.now.unix_micros + time.as_micros() as u64 };
        let now = self.now;
        for to in 0..SITES {
            for from in (0..SITES).filter(|from| *from != to && self.hears[to][*from]) {
                let (since, teller) = (self.sites[to].read[from], &self.sites[from].atlas);
                let bookmark = since.map(|(bookmark, _)| bookmark);
                let is_due =
                    since.is_none_or(|(_, at)| now.instant >= at + HEARTBEAT) || teller.has_home_changed(bookmark);
                if !is_due || self.rng.f32() < late {
                    continue;
                }
                let news = teller.news_of_home(bookmark, now.instant);
                let site = &mut self.sites[to];
                site.read[from] = Some((news.bookmark, now.instant));
                for (_, record) in site.atlas.read(news, now.instant) {
                    if site.epoch().is_some() {
                        site.step(now, |ownership, _| ownership.observe_abroad(record));
                    }
                }
            }
            self.tick(to);
        }
    }

    /// A relay's link is up while its source holds that epoch, and is heard.
    fn tick(&mut self, index: usize) {
        let Some(epoch) = self.sites[index].epoch() else { return };
        let source = self.sites.iter().position(|site| site.me == epoch.node && site.epoch() == Some(epoch));
        let is_up = source.is_some_and(|source| self.hears[index][source]);
        self.sites[index].step(self.now, |ownership, now| {
            ownership.tick(now);
            match ownership.role() {
                Role::Relay { .. } if is_up => ownership.link_up(),
                Role::Relay { .. } => ownership.link_down(now),
                _ => {}
            }
        });
    }

    fn mishap(&mut self) {
        // Most happens in a few sites, so that they get in each other's way.
        let among = if self.rng.bool() { 4 } else { SITES };
        let index = self.rng.usize(..among);
        match self.rng.u8(..16) {
            0..5 => self.publish(index),
            5..7 => {
                let finished = self.rng.bool();
                let mut publishing = self.sites.iter_mut().filter(|site| site.publisher.is_some()).collect::<Vec<_>>();
                if let Some(site) = self.rng.choice(&mut publishing)
                    && let Some(ticket) = site.publisher.take()
                {
                    site.step(self.now, |ownership, now| ownership.publisher_left(ticket, finished, now));
                }
            }
            7..10 => self.watch(index),
            10 | 11 => {
                let kept = self.sites[index].directory.filter(|_| self.rng.bool());
                let mut site = Site { directory: kept, ..Site::start(index, &mut self.rng) };
                let records = kept.iter().map(|(record, _)| (site.stream.clone(), *record)).collect();
                site.atlas.load_home(records, site.atlas.bookmark(), self.now.instant);
                self.sites[index] = site;
            }
            12..15 => {
                let parts = self.rng.u8(1..5);
                let part = [(); SITES].map(|()| self.rng.u8(..parts));
                self.hears = part.map(|own| part.map(|other| own == other));
            }
            _ => self.hears[index] = [(); SITES].map(|()| self.rng.bool()),
        }
    }

    fn sources(&self) -> Vec<Epoch> {
        self.sites.iter().filter(|site| site.publisher.is_some()).filter_map(Site::epoch).collect()
    }

    /// Every site finds the source, or that there is none. Each relay has a link to it, and only its site has jobs.
    fn assert_settled(&mut self, seed: u64) -> Option<Epoch> {
        (0..SITES).for_each(|index| self.watch(index));
        self.pass(Duration::ZERO, 0.0);
        let sources = self.sources();
        assert!(sources.len() <= 1, "seed {seed}: {sources:?} are all live");
        let (source, now) = (sources.first().copied(), self.now.instant);
        for site in &self.sites {
            assert_eq!(
                site.lookup(now),
                source.map(Record::live).map_or(Lookup::Missing, Lookup::Found),
                "seed {seed}"
            );
            assert_eq!(site.epoch(), source, "seed {seed}");
            assert!(!matches!(site.ownership.role(), Role::Relay { link, .. } if link != Link::Up), "seed {seed}");
            assert_eq!(site.would_keep_job(now), site.publisher.is_some(), "seed {seed}");
        }
        source
    }
}

/// Returns whether several sites had a publisher when the links returned.
fn simulate(seed: u64) -> bool {
    let mut rng = Rng::with_seed(seed);
    let sites = (0..SITES).map(|index| Site::start(index, &mut rng)).collect();
    let now = Now { instant: Instant::now(), unix_micros: 0 };
    let mut world = World { rng, now, sites, hears: [[true; SITES]; SITES], tickets: 0 };
    for _ in 0..12 {
        (0..3).for_each(|_| world.mishap());
        let millis = *world.rng.choice(&[0, 80, 600, 600, 3000, 7000]).unwrap();
        world.pass(Duration::from_millis(millis), 0.3);
    }
    world.pass(Duration::from_secs(1), 1.0);
    let rivals = world.sources();

    world.hears = [[true; SITES]; SITES];
    (0..8).for_each(|_| world.pass(HEARTBEAT, 0.0));
    let survivor = world.assert_settled(seed);
    assert_eq!(survivor, rivals.iter().max().copied(), "seed {seed}: the latest of {rivals:?} did not win");

    let newest = world.rng.usize(..SITES);
    world.publish(newest);
    (0..2).for_each(|_| world.pass(Duration::from_secs(1), 0.0));
    assert_eq!(world.assert_settled(seed).map(|epoch| epoch.node), Some(world.sites[newest].me), "seed {seed}");
    rivals.len() > 1
}

#[test]
fn twenty_sites_settle_on_one_source_and_one_place_for_its_jobs() {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(2000, |seeds| seeds.parse().unwrap());
    let contested = (0..seeds).filter(|seed| simulate(*seed)).count() as u64;
    assert!(contested > seeds / 4, "only {contested} runs had rival publishers");
}
