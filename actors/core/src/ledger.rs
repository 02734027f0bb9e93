//! What each stream has used on each face, since usage was last written down.

use std::{
    collections::HashMap,
    mem,
    ops::AddAssign,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use weir_protocol::{StreamId, auth::origin_of};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    /// Bytes to viewers, and to where a rule restreams.
    pub sent: u64,
    /// Bytes from publishers, and from what a rule pulls.
    pub received: u64,
    /// Bytes to other nodes, to edges and to encoders.
    pub relayed: u64,
    pub viewer_millis: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        self.sent += more.sent;
        self.received += more.received;
        self.relayed += more.relayed;
        self.viewer_millis += more.viewer_millis;
    }
}

/// A stream and a face.
pub type Account = (StreamId, &'static str);

/// It is emptied every few seconds, and only what has moved bytes gets into it.
#[derive(Default)]
pub struct Ledger {
    tallies: Mutex<HashMap<Account, Tally>>,
    meters: Mutex<Vec<(Account, Arc<Meter>)>>,
}

/// Counts the bytes of a job, which has no session.
#[derive(Default)]
pub struct Meter {
    sent: AtomicU64,
    received: AtomicU64,
}

impl Meter {
    pub fn count_sent(&self, bytes: usize) {
        self.sent.fetch_add(bytes as u64, Relaxed);
    }

    pub fn count_received(&self, bytes: usize) {
        self.received.fetch_add(bytes as u64, Relaxed);
    }
}

impl Ledger {
    pub fn take(&self) -> HashMap<Account, Tally> {
        self.meters.lock().retain(|(account, meter)| {
            // Before it is read, so that its last bytes are not missed.
            let is_in_use = Arc::strong_count(meter) > 1;
            let [sent, received] = [&meter.sent, &meter.received].map(|count| count.swap(0, Relaxed));
            self.add(account.clone(), Tally { sent, received, ..Tally::default() });
            is_in_use
        });
        mem::take(&mut self.tallies.lock())
    }

    pub fn meter(&self, stream: &StreamId, face: &'static str) -> Arc<Meter> {
        let meter = Arc::<Meter>::default();
        self.meters.lock().push(((origin_of(stream), face), meter.clone()));
        meter
    }

    pub(crate) fn add(&self, account: Account, tally: Tally) {
        if tally != Tally::default() {
            *self.tallies.lock().entry(account).or_default() += tally;
        }
    }

    pub(crate) fn count_watched(&self, stream: &StreamId, face: &'static str, time: Duration) {
        self.add((origin_of(stream), face), Tally { viewer_millis: time.as_millis() as u64, ..Tally::default() });
    }
}
