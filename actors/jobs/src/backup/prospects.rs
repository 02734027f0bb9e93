//! When it is worth looking for a backup again. Each look asks the directory, and perhaps every node.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::sleep;
use weir_core::stream::SourceWatch;
use weir_protocol::{Backoff, StreamId, rules::RuleSet};

use super::silence::RETRY;
use crate::scheduler::JobEnv;

/// Nothing announces a file, so one that appears is found within this time.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct Prospects<'a> {
    env: &'a JobEnv,
    stream: &'a StreamId,
    /// Only the backups before this one are of interest.
    on_air: Option<StreamId>,
    watches: Vec<(StreamId, SourceWatch)>,
    rules: Arc<RuleSet>,
    backoff: Backoff,
}

impl<'a> Prospects<'a> {
    /// Call it before the first look, so that a start in between is not missed.
    pub fn new(env: &'a JobEnv, stream: &'a StreamId, on_air: Option<StreamId>) -> Self {
        let backoff = Backoff::new(2 * RETRY, LONGEST_PAUSE);
        let mut prospects = Self { env, stream, on_air, watches: Vec::new(), rules: Arc::default(), backoff };
        prospects.watch();
        prospects
    }

    /// Returns when a backup may have become available.
    pub async fn changed(&mut self) {
        // One that is here and silent can go on unannounced, and looking at it costs nothing.
        let is_here = self.watches.iter().any(|(name, _)| self.env.streams.snapshot(name).is_some());
        let mut pause = Box::pin(sleep(if is_here { RETRY } else { self.backoff.pause() }));
        loop {
            let mut starts: FuturesUnordered<_> = self.watches.iter_mut().map(|(_, watch)| watch.wait()).collect();
            tokio::select! {
                () = &mut pause => return,
                Some(()) = starts.next() => return,
                () = self.env.node.rules.changed_from(&self.rules) => {}
            }
            drop(starts);
            if self.watch() {
                return;
            }
        }
    }

    /// Returns whether the rules name other backups than before.
    fn watch(&mut self) -> bool {
        let JobEnv { node, media, grant, .. } = self.env;
        self.rules = node.rules.current();
        let mut names = self.rules.backups(self.stream);
        names.truncate(names.iter().take_while(|name| Some(*name) != self.on_air.as_ref()).count());
        let is_new = !names.iter().eq(self.watches.iter().map(|(name, _)| name));
        if is_new {
            self.watches =
                names.into_iter().map(|name| (name.clone(), media.watch_source(&grant.watch(name)))).collect();
        }
        is_new
    }
}
