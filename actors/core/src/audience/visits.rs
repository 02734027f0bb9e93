//! The HLS viewers whose requests come to this node.

use std::{
    collections::HashMap,
    mem,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use weir_protocol::{
    Digest, StreamId,
    cmcd::{Playback, Report},
};

use super::sighting::{MAX_VIEWERS, Sighting};
use crate::{
    access::{Admission, Player},
    clock,
};

/// A viewer that keeps coming is reported this often.
const REPEAT_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Visits(Mutex<State>);

#[derive(Default)]
struct State {
    viewers: HashMap<Digest, Visit>,
    /// A segment's URL names no viewer, so its bytes go to the one that last showed the same fingerprint.
    by_fingerprint: HashMap<Digest, Digest>,
}

struct Visit {
    sighting: Sighting,
    seen_at: Instant,
    reported_at: Option<Instant>,
    playback: Option<Box<Playback>>,
}

impl Visits {
    /// `reload` is how often a player asks for the playlist at least. Returns whether it was known.
    pub fn note(
        &self,
        viewer: Digest,
        stream: &StreamId,
        player: Player,
        admission: &Admission,
        reload: Duration,
    ) -> bool {
        let now = Instant::now();
        let mut state = self.0.lock();
        let is_known = state.viewers.contains_key(&viewer);
        if state.viewers.len().max(state.by_fingerprint.len()) >= MAX_VIEWERS && !is_known {
            return false;
        }
        if state.by_fingerprint.len() < MAX_VIEWERS {
            state.by_fingerprint.insert(player.fingerprint, viewer);
        }
        let first_visit = || {
            let sighting = Sighting {
                viewer,
                stream: stream.clone(),
                address: player.address,
                identity: admission.identity.clone(),
                started: clock::system_time(),
                idle: Duration::ZERO,
                idle_timeout: 2 * reload + 2 * REPEAT_INTERVAL,
                bytes: 0,
                playback: None,
            };
            Visit { sighting, seen_at: now, reported_at: None, playback: None }
        };
        state.viewers.entry(viewer).or_insert_with(first_visit).seen_at = now;
        is_known
    }

    pub fn count_sent(&self, player: Player, bytes: u64) {
        let State { viewers, by_fingerprint } = &mut *self.0.lock();
        if let Some(visit) = by_fingerprint.get(&player.fingerprint).and_then(|viewer| viewers.get_mut(viewer)) {
            visit.sighting.bytes += bytes;
        }
    }

    pub fn hear(&self, player: Player, report: Report) {
        let State { viewers, by_fingerprint } = &mut *self.0.lock();
        if let Some(visit) = by_fingerprint.get(&player.fingerprint).and_then(|viewer| viewers.get_mut(viewer)) {
            visit.playback.get_or_insert_default().hear(report, Instant::now());
        }
    }

    /// The viewers to report now, or all of them. Those that have left are forgotten.
    pub(super) fn take_due(&self, wants_all: bool) -> Vec<Sighting> {
        let now = Instant::now();
        let State { viewers, by_fingerprint } = &mut *self.0.lock();
        if viewers.extract_if(|_, visit| now - visit.seen_at >= visit.sighting.idle_timeout).count() > 0 {
            by_fingerprint.retain(|_, viewer| viewers.contains_key(viewer));
        }
        let is_due = |visit: &&mut Visit| {
            let has_news = |since| visit.seen_at > since || visit.sighting.bytes > 0;
            wants_all || visit.reported_at.is_none_or(|time| now - time >= REPEAT_INTERVAL && has_news(time))
        };
        let report = |visit: &mut Visit| {
            visit.reported_at = Some(now);
            let bytes = mem::take(&mut visit.sighting.bytes);
            let playback = visit.playback.as_mut().map(|playback| playback.take_news().into());
            Sighting { idle: now - visit.seen_at, bytes, playback, ..visit.sighting.clone() }
        };
        viewers.values_mut().filter(is_due).map(report).collect()
    }
}
