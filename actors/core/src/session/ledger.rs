//! What each stream has used on each face, since usage was last written down.

use std::{collections::HashMap, mem, ops::AddAssign, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use weir_protocol::{StreamId, auth::origin_of};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    /// Bytes to viewers.
    pub sent: u64,
    /// Bytes from publishers.
    pub received: u64,
    /// Bytes to other nodes and to encoders.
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
pub struct Ledger(Mutex<HashMap<Account, Tally>>);

impl Ledger {
    pub fn take(&self) -> HashMap<Account, Tally> {
        mem::take(&mut self.0.lock())
    }

    pub(crate) fn add(&self, account: Account, tally: Tally) {
        if tally != Tally::default() {
            *self.0.lock().entry(account).or_default() += tally;
        }
    }

    pub(crate) fn count_watched(&self, stream: &StreamId, face: &'static str, time: Duration) {
        self.add((origin_of(stream), face), Tally { viewer_millis: time.as_millis() as u64, ..Tally::default() });
    }
}
