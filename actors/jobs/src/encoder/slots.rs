//! How many jobs a process may encode at once, for channels, rules and WebRTC viewers together.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use weir_config::{Capacity, Settings};
use weir_protocol::control::Failure;

#[derive(Clone)]
pub struct Slots {
    /// 0 is unlimited.
    pub(super) capacity: u32,
    free: Arc<Semaphore>,
    preemptible: Arc<Mutex<Vec<Weak<PreemptibleSlot>>>>,
}

/// A job's share of its encoder's capacity. A job that only copies never takes it.
pub(crate) struct Slot {
    slots: Slots,
    taken: Option<OwnedSemaphorePermit>,
}

/// A share that is lost to any [`Slot`] that finds no other.
pub(crate) struct PreemptibleSlot {
    taken: Mutex<Option<OwnedSemaphorePermit>>,
    lost: Notify,
}

impl Slots {
    pub fn new(settings: &Settings) -> Self {
        let (capacity, free) = match settings.encoder_capacity {
            Capacity::Jobs(jobs) => (jobs.get(), jobs.get() as usize),
            Capacity::Unlimited => (0, Semaphore::MAX_PERMITS),
            Capacity::ByCores => {
                std::thread::available_parallelism().map_or((1, 1), |cores| (cores.get() as u32, cores.get()))
            }
            Capacity::Off => (1, 0),
        };
        Self { capacity, free: Semaphore::new(free).into(), preemptible: Arc::default() }
    }

    pub(crate) fn has_unused(&self) -> bool {
        self.free.available_permits() > 0
    }

    /// Whether [`Slot::take`] would succeed.
    pub(crate) fn has_room(&self) -> bool {
        self.has_unused() || self.preemptible.lock().iter().any(|slot| slot.strong_count() > 0)
    }

    pub(crate) fn take_preemptible(&self) -> Option<Arc<PreemptibleSlot>> {
        let mut preemptible = self.preemptible.lock();
        let taken = Some(self.free.clone().try_acquire_owned().ok()?).into();
        let slot = Arc::new(PreemptibleSlot { taken, lost: Notify::new() });
        preemptible.retain(|slot| slot.strong_count() > 0);
        preemptible.push(Arc::downgrade(&slot));
        Some(slot)
    }

    fn take(&self) -> Option<OwnedSemaphorePermit> {
        let mut preemptible = self.preemptible.lock();
        self.free.clone().try_acquire_owned().ok().or_else(|| {
            let newest = std::iter::from_fn(|| preemptible.pop()).find_map(|slot| slot.upgrade())?;
            newest.lost.notify_one();
            newest.taken.lock().take()
        })
    }
}

impl Slot {
    pub fn of(slots: &Slots) -> Self {
        Self { slots: slots.clone(), taken: None }
    }

    pub fn take(&mut self) -> Result<(), Failure> {
        self.taken = self.taken.take().or_else(|| self.slots.take());
        self.taken.as_ref().map(drop).ok_or_else(|| Failure::new("CAPACITY", "this encoder is full"))
    }

    pub fn release(&mut self) {
        self.taken = None;
    }
}

impl PreemptibleSlot {
    pub async fn lost(&self) {
        self.lost.notified().await;
    }
}
