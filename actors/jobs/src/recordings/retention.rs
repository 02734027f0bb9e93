//! Deletes what rules and settings no longer want kept. Each node sees to its own folder, and one node to the bucket.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::{Instant, sleep};
use weir_cluster::Member;
use weir_core::{agreement::BUCKET, clock, context::NodeContext, task};
use weir_protocol::{
    StreamId,
    recordings::{Head, Purpose, RecordingId},
    rules::{Policy, RuleSet},
};

use super::{query::Query, reader::Recordings};
use crate::{previews, store::Pick};

const TICK: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// A player may still ask for what has just left its playlist.
const REWIND_MARGIN: Duration = Duration::from_secs(30);
/// Sweeping takes at most this share of the time.
const REST_PER_SWEEP: u32 = 10;
/// A change of several rules arrives row by row, and half of it may keep less than all of it. So the rules must have
/// stood for this long, or else have kept changing for the longer time.
const RULES_SETTLE: Duration = Duration::from_secs(2);
const LONGEST_SETTLING: Duration = Duration::from_secs(60);
const RECORDINGS_PER_READ: usize = 10_000;

/// `None` is for ever.
pub fn kept_for(purpose: Purpose, policy: &Policy) -> Option<Duration> {
    let rewind = policy.rewind().map(|reach| reach + REWIND_MARGIN).unwrap_or_default();
    match purpose {
        Purpose::Recording => {
            policy.retention.filter(|retention| !retention.is_zero()).map(|retention| retention.max(rewind))
        }
        Purpose::Rewind => Some(rewind.max(REWIND_MARGIN)),
    }
}

struct Retention {
    node: Arc<NodeContext>,
    recordings: Arc<Recordings>,
    /// What the folder held at the last count, and what had been written by then.
    counted: Option<(u64, u64)>,
}

pub fn start_retention(node: Arc<NodeContext>, recordings: Arc<Recordings>) {
    let thread = node.workers.next().clone();
    thread.spawn_fn(|| drop(task::spawn(Retention { node, recordings, counted: None }.run())));
}

impl Retention {
    async fn run(mut self) {
        let mut swept_by = self.node.rules.current();
        let mut swept_at = None::<Instant>;
        let mut rest = TICK;
        let mut has_had_rules = false;
        let mut seen = swept_by.clone();
        let (mut changed_at, mut settled_at) = (Instant::now(), Instant::now());
        loop {
            sleep(rest).await;
            let began = Instant::now();
            let rules = self.node.rules.current();
            has_had_rules |= !rules.all().is_empty();
            let policies = rules.all().iter().map(|named| &named.rule.policy);
            let shortest = policies
                .flat_map(|policy| [policy.retention, policy.dvr])
                .flatten()
                .filter(|time| !time.is_zero())
                .min();
            let pause = shortest.map_or(LONGEST_PAUSE, |shortest| LONGEST_PAUSE.min(shortest / 4));
            let is_due = swept_at.is_none_or(|at| at.elapsed() >= pause) || !Arc::ptr_eq(&rules, &swept_by);
            if !Arc::ptr_eq(&std::mem::replace(&mut seen, rules.clone()), &rules) {
                changed_at = began;
            }
            let is_settled = began - changed_at >= RULES_SETTLE || began - settled_at >= LONGEST_SETTLING + rest;
            settled_at = if is_settled { began } else { settled_at };
            let mut outcome = Ok(());
            // Rules that only this node's disk held may have been lengthened since, and another node's may be longer.
            let are_rules_sure = self.node.rules.is_synced() && !self.node.agreement.differs_in("rules");
            if is_due && is_settled && are_rules_sure && self.has_turn(has_had_rules) {
                swept_by = rules.clone();
                swept_at = Some(began);
                outcome = self.sweep(&swept_by).await;
            }
            if let Err(error) = outcome.and(self.limit_size().await) {
                weir_core::throttled!(warn, %error, "old recordings could not be deleted");
            }
            rest = TICK.max(began.elapsed() * REST_PER_SWEEP).min(LONGEST_PAUSE);
        }
    }

    /// A cluster without rules has nothing to sweep from its bucket.
    fn has_turn(&self, has_had_rules: bool) -> bool {
        let is_behind =
            |peer: &Member| peer.instance > self.node.instance || self.node.agreement.differs_from(peer, BUCKET);
        let is_first = || self.node.cluster.peers().iter().all(is_behind);
        self.recordings.store.is_local() || has_had_rules && is_first()
    }

    fn is_idle(&self, head: &Head) -> bool {
        head.is_closed || self.recordings.is_abandoned(head)
    }

    /// `cause` is the field or the setting that asks for it. What is kept only for rewinding goes all the time.
    async fn delete(&self, head: &Head, cause: &str) -> io::Result<()> {
        self.recordings.catalog.remove(head).await?;
        let Head { recording, stream, part, bytes, .. } = head;
        match head.purpose {
            Purpose::Recording => tracing::info!(%recording, ?stream, %part, bytes, "{cause} deleted recorded media"),
            Purpose::Rewind => tracing::debug!(?stream, %part, bytes, "media that was kept for rewinding is deleted"),
        }
        Ok(())
    }

    async fn sweep(&self, rules: &RuleSet) -> io::Result<()> {
        self.sweep_shows(Purpose::Rewind, rules).await?;
        if rules.all().iter().any(|named| named.rule.policy.retention.is_some()) {
            self.sweep_shows(Purpose::Recording, rules).await?;
            self.sweep_publishes(rules).await?;
            previews::sweep(&self.recordings.store, |stream| cutoff(Purpose::Recording, rules, stream)).await?;
        }
        Ok(())
    }

    /// A stream's parts are listed by age, so only its oldest are read.
    async fn sweep_shows(&self, purpose: Purpose, rules: &RuleSet) -> io::Result<()> {
        let Recordings { store, catalog, .. } = &*self.recordings;
        let files = store.list(&purpose.index_folder(), "", |_| Pick::Take).await?;
        let folder = |name: &str| name.rfind('/').map(|slash| name[..slash].to_owned());
        for of_stream in files.chunk_by(|a, b| folder(&a.name) == folder(&b.name)) {
            for file in of_stream {
                let Some(head) = catalog.head(file.name.clone()).await? else { continue };
                if cutoff(purpose, rules, &head.stream).is_none_or(|cutoff| head.received_at >= cutoff) {
                    break;
                }
                if self.is_idle(&head) {
                    self.delete(&head, "retention").await?;
                }
            }
        }
        Ok(())
    }

    async fn sweep_publishes(&self, rules: &RuleSet) -> io::Result<()> {
        let Recordings { store, catalog, .. } = &*self.recordings;
        for stream in store.folders("hls").await?.iter().flat_map(|channel| channel.parse::<StreamId>()) {
            let Some(cutoff) = cutoff(Purpose::Recording, rules, &stream) else { continue };
            let heads =
                catalog.publishes.heads(&Query { stream: Some(stream), ..Query::default() }, usize::MAX).await?;
            for last in heads.chunk_by(|a, b| a.recording == b.recording).filter_map(<[_]>::last) {
                if last.received_at < cutoff && self.is_idle(last) {
                    self.delete(last, "retention").await?;
                }
            }
        }
        Ok(())
    }

    /// It deletes a tenth more than it must, so that it counts seldom.
    async fn limit_size(&mut self) -> io::Result<()> {
        let Some(limit) = self.node.settings.recording_max_size.filter(|_| self.recordings.store.is_local()) else {
            return Ok(());
        };
        let limit = limit.0 as u64;
        let written = self.recordings.store.written_bytes();
        if self.counted.is_some_and(|(held, then)| held + (written - then) <= limit) {
            return Ok(());
        }
        let mut heads = self.all_heads().await?;
        let mut held: u64 = heads.iter().map(|head| head.bytes).sum();
        let goal = if held > limit / 20 * 19 { limit / 10 * 9 } else { held };
        let unfinished: Vec<_> =
            heads.iter().filter(|head| !self.is_idle(head)).map(|head| head.recording.clone()).collect();
        // An encoder's recording goes as a whole.
        heads.retain(|head| self.is_idle(head) && !(head.playlist.is_some() && unfinished.contains(&head.recording)));
        heads.sort_by_key(|head| head.received_at);
        for head in heads {
            if held <= goal {
                break;
            }
            self.delete(&head, "recording.max_size").await?;
            held -= head.bytes;
        }
        self.recordings.rotations.fetch_add((held > goal).into(), Relaxed);
        self.counted = Some((held, written));
        Ok(())
    }

    async fn all_heads(&self) -> io::Result<Vec<Arc<Head>>> {
        let mut heads = Vec::<Arc<Head>>::new();
        for purpose in [Purpose::Recording, Purpose::Rewind] {
            let mut after = None::<RecordingId>;
            loop {
                let query = Query { purpose, after, limit: Some(RECORDINGS_PER_READ), ..Query::default() };
                let page = self.recordings.catalog.heads(&query).await?;
                let Some(last) = page.last() else { break };
                after = Some(last.recording.clone());
                heads.extend(page);
            }
        }
        Ok(heads)
    }
}

/// What is from before this, in milliseconds since 1970, is to be deleted.
fn cutoff(purpose: Purpose, rules: &RuleSet, stream: &StreamId) -> Option<u64> {
    kept_for(purpose, &rules.policy(stream)).map(|kept| clock::unix_millis().saturating_sub(kept.as_millis() as u64))
}
