//! Jobs that something on this node asks for, and no rule does. The scheduler reads them here, and says how they stand.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use weir_protocol::{StreamId, jobs::Shortage};

/// The kind of job that makes [`StreamId::realtime`].
pub const REALTIME_JOB: &str = "realtime";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Seeking,
    /// A node has room for the job, or runs it.
    Placed,
    Short(Shortage),
    /// The job has failed, and is tried again after a pause.
    Failed,
}

impl Standing {
    fn is_refused(self) -> bool {
        matches!(self, Self::Short(_) | Self::Failed)
    }
}

/// A job's kind, stream and spec.
type Key = (&'static str, StreamId, String);

#[derive(Default)]
pub struct Demands {
    all: Mutex<BTreeMap<Key, Weak<watch::Sender<Standing>>>>,
    /// Makes the scheduler look at what is wanted now, and not within a second.
    pub changed: Notify,
}

/// The job is wanted for as long as one of these is held.
#[derive(Clone)]
pub struct Demand(Arc<watch::Sender<Standing>>);

impl Demands {
    pub fn add(&self, kind: &'static str, stream: &StreamId, spec: String) -> Demand {
        let mut all = self.all.lock();
        let entry = all.entry((kind, stream.clone(), spec)).or_default();
        let standing = entry.upgrade().unwrap_or_else(|| watch::Sender::new(Standing::Seeking).into());
        *entry = Arc::downgrade(&standing);
        self.changed.notify_one();
        Demand(standing)
    }

    pub fn get(&self, kind: &'static str, stream: &StreamId, spec: &str) -> Option<Demand> {
        self.all.lock().get(&(kind, stream.clone(), spec.into()))?.upgrade().map(Demand)
    }

    pub fn waiting(&self) -> usize {
        let all = self.all.lock();
        all.values().filter_map(Weak::upgrade).filter(|standing| standing.borrow().is_refused()).count()
    }

    pub fn list(&self) -> Vec<Key> {
        let mut all = self.all.lock();
        all.retain(|_, standing| standing.strong_count() > 0);
        all.keys().cloned().collect()
    }
}

impl Demand {
    pub fn standing(&self) -> Standing {
        *self.0.borrow()
    }

    pub fn set_standing(&self, standing: Standing) {
        self.0.send_if_modified(|known| std::mem::replace(known, standing) != standing);
    }

    /// Returns once the job stands so. Safe to cancel.
    pub async fn until(&self, is_reached: impl Fn(Standing) -> bool) -> Standing {
        // The sender is in `self`, so this cannot fail.
        let _ = self.0.subscribe().wait_for(|standing| is_reached(*standing)).await;
        self.standing()
    }

    /// Returns once it is clear that the job does not run for now.
    pub async fn refused(&self) {
        self.until(Standing::is_refused).await;
    }
}
