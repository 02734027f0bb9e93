//! The memory that all streams of a node share.

use std::{
    iter,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;

/// Reclaiming walks every stream, so below the limit itself it is not done more often than this.
const RECLAIM_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("this node's memory budget is used up")]
pub struct OverBudget;

/// A buffer that gives memory back when the budget runs short.
pub(crate) trait Reclaim: Send + Sync {
    fn buffered_bytes(&self) -> usize;

    /// Drops the oldest items until it holds no more than `bytes`, or only `keep` items.
    fn trim(&self, bytes: usize, keep: usize);

    /// Closes the viewers that are stuck sending an item which the buffer has long dropped.
    fn shed_stalled(&self);
}

pub struct Budget {
    pub limit: usize,
    used: AtomicUsize,
    feeds: Mutex<Slab<Weak<dyn Reclaim>>>,
    reclaimed_at: Mutex<Instant>,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: AtomicUsize::new(0),
            feeds: Mutex::default(),
            reclaimed_at: Instant::now().into(),
        })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Whether an optional copy of `bytes` is worth its room.
    pub fn can_spare(&self, bytes: usize) -> bool {
        self.used() + bytes < self.limit / 2
    }

    /// The same bytes, charged for as long as any part of them is in use.
    pub fn hold(self: &Arc<Self>, data: Bytes) -> Result<Bytes, OverBudget> {
        Charge::new(self, data.len()).map(|charge| charge.attach_to(data))
    }

    pub(crate) fn register(&self, feed: Weak<dyn Reclaim>) -> usize {
        self.feeds.lock().insert(feed)
    }

    pub(crate) fn unregister(&self, key: usize) {
        self.feeds.lock().remove(key);
    }

    /// Starts to free memory before the limit, since a stalled viewer takes a moment to release its item.
    fn take(&self, bytes: usize) -> Result<(), OverBudget> {
        let wanted = self.used() + bytes;
        if wanted > self.limit / 8 * 7 {
            let mut reclaimed_at = self.reclaimed_at.lock();
            if wanted > self.limit || reclaimed_at.elapsed() >= RECLAIM_INTERVAL {
                self.reclaim(bytes);
                *reclaimed_at = Instant::now();
            }
        }
        let fits = |used: usize| Some(used + bytes).filter(|total| *total <= self.limit);
        self.used.fetch_update(Relaxed, Relaxed, fits).map(drop).map_err(|_| OverBudget)
    }

    /// Lowers one ceiling on all buffers, so that the largest pay first and a light stream is not touched. Viewers that
    /// still hold what was cut are closed.
    fn reclaim(&self, incoming: usize) {
        let feeds: Vec<_> = self.feeds.lock().iter().filter_map(|(_, feed)| feed.upgrade()).collect();
        let sizes: Vec<_> = feeds.iter().map(|feed| feed.buffered_bytes()).filter(|size| *size > 0).collect();
        let fair_share = self.limit / 2 / sizes.len().max(1);
        let is_above = |mark: usize| self.used() + incoming > mark;
        let cut = |from: usize, to: usize, mark: usize| {
            let ceilings = iter::successors(Some(from), |ceiling| (*ceiling > to).then(|| to.max(ceiling / 4 * 3)));
            for ceiling in ceilings.take_while(|_| is_above(mark)) {
                feeds.iter().for_each(|feed| feed.trim(ceiling, 1));
            }
        };
        let low_water = self.limit / 4 * 3;
        cut(sizes.iter().copied().max().unwrap_or(0), fair_share, low_water);
        let heavy = feeds.iter().filter(|feed| feed.buffered_bytes() > fair_share);
        heavy.take_while(|_| is_above(self.limit)).for_each(|feed| feed.trim(0, 0));
        // An item that is itself more than a share is refused rather than paid for by the others.
        if incoming <= fair_share {
            cut(fair_share, 0, self.limit);
            feeds.iter().take_while(|_| is_above(self.limit)).for_each(|feed| feed.trim(0, 0));
        }
        feeds.iter().take_while(|_| is_above(low_water)).for_each(|feed| feed.shed_stalled());
    }
}

struct Held {
    data: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// A share of the budget, given back when dropped.
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Charge {
    pub fn empty(budget: &Arc<Budget>) -> Self {
        Self { budget: budget.clone(), bytes: 0 }
    }

    /// Must not be called under a feed's lock, which reclaiming takes.
    pub fn new(budget: &Arc<Budget>, bytes: usize) -> Result<Self, OverBudget> {
        let mut charge = Self::empty(budget);
        charge.resize(bytes).map(|()| charge)
    }

    /// The same bytes, which give the charge back once no part of them is in use.
    pub fn attach_to(self, data: Bytes) -> Bytes {
        Bytes::from_owner(Held { data, _charge: self })
    }

    /// For memory that is in use already, so it cannot be refused.
    pub fn another(&self, bytes: usize) -> Self {
        self.budget.used.fetch_add(bytes, Relaxed);
        Self { budget: self.budget.clone(), bytes }
    }

    pub fn resize(&mut self, bytes: usize) -> Result<(), OverBudget> {
        if bytes > self.bytes {
            self.budget.take(bytes - self.bytes)?;
        } else if bytes < self.bytes {
            self.budget.used.fetch_sub(self.bytes - bytes, Relaxed);
        }
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Relaxed);
    }
}
