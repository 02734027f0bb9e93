//! Counts the viewers of a token that limits them. The token's home node keeps the count for the cluster.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{sync::Notify, time::timeout_at};
use weir_protocol::{Digest, Instance, auth::Denied};

use crate::{homes::Homes, peers::Question};

const RENEW_INTERVAL: Duration = Duration::from_secs(2);
/// The seats of a node that dies are free after this long.
const LEASE: Duration = Duration::from_secs(7);

/// An HLS viewer holds the same seat through several nodes.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Place {
    token: Digest,
    viewer: Digest,
}

/// What a node tells a home.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Changes {
    from: u64,
    released: Vec<Place>,
    renewed: Vec<Place>,
    /// With the token's limit.
    wanted: Option<(Place, u32)>,
}

impl Question for Changes {
    const NAME: &'static str = "seats";
    /// Whether the seat that is wanted was free.
    type Answer = bool;
}

/// For each viewer of one token, the nodes that hold its seat and when each last said so.
type Viewers = HashMap<Digest, HashMap<u64, Instant>>;

pub(super) struct Seats {
    me: Instance,
    homes: Arc<Homes>,
    own: Mutex<Own>,
    has_released: Notify,
    /// Of the tokens whose home this node is.
    taken: Mutex<HashMap<Digest, Viewers>>,
}

#[derive(Default)]
struct Own {
    held: HashMap<Place, usize>,
    released: Vec<Place>,
}

/// Dropping it frees it.
pub(crate) struct Seat {
    seats: Weak<Seats>,
    place: Place,
    is_released: AtomicBool,
}

impl Seat {
    pub fn release(&self) {
        let Some(seats) = self.seats.upgrade().filter(|_| !self.is_released.swap(true, Relaxed)) else { return };
        let mut own = seats.own.lock();
        let holders = own.held.entry(self.place).and_modify(|holders| *holders -= 1).or_default();
        if *holders == 0 {
            own.held.remove(&self.place);
            own.released.push(self.place);
            seats.has_released.notify_one();
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.release();
    }
}

impl Seats {
    pub fn new(me: Instance, homes: Arc<Homes>) -> Arc<Self> {
        Arc::new(Self { me, homes, own: Mutex::default(), has_released: Notify::new(), taken: Mutex::default() })
    }

    pub async fn take(self: &Arc<Self>, token_id: &str, viewer: Digest, most: u32) -> Result<Arc<Seat>, Denied> {
        let place = Place { token: Digest::of(&[token_id.as_bytes()]), viewer };
        let changes = Changes { from: self.me.0, wanted: Some((place, most)), ..Changes::default() };
        if !self.tell(self.homes.current().of(place.token), changes).await {
            return Err(Denied::TooManyViewers);
        }
        *self.own.lock().held.entry(place).or_default() += 1;
        Ok(Arc::new(Seat { seats: Arc::downgrade(self), place, is_released: AtomicBool::new(false) }))
    }

    /// As a home. Returns whether the seat that is wanted was free.
    pub fn apply(&self, changes: Changes) -> bool {
        let mut taken = self.taken.lock();
        for Place { token, viewer } in changes.released {
            let Some(viewers) = taken.get_mut(&token) else { continue };
            if viewers.get_mut(&viewer).is_some_and(|nodes| nodes.remove(&changes.from).is_some() && nodes.is_empty()) {
                viewers.remove(&viewer);
            }
        }
        let granted = changes.wanted.filter(|(place, most)| {
            let viewers = taken.entry(place.token).or_default();
            viewers.contains_key(&place.viewer) || viewers.len() < *most as usize
        });
        for Place { token, viewer } in changes.renewed.into_iter().chain(granted.map(|(place, _)| place)) {
            taken.entry(token).or_default().entry(viewer).or_default().insert(changes.from, Instant::now());
        }
        granted.is_some()
    }

    /// Frees seats as their viewers leave, and renews the rest, which also moves them to a new home.
    pub async fn keep(self: Arc<Self>) {
        let mut renew_at = Instant::now() + RENEW_INTERVAL;
        loop {
            let _ = timeout_at(renew_at.into(), self.has_released.notified()).await;
            let is_due = Instant::now() >= renew_at;
            if is_due {
                renew_at = Instant::now() + RENEW_INTERVAL;
                self.expire();
            }
            join_all(self.changes(is_due).into_iter().map(|(home, changes)| self.tell(home, changes))).await;
        }
    }

    fn changes(&self, renews: bool) -> BTreeMap<Option<Instance>, Changes> {
        let (released, renewed) = {
            let mut own = self.own.lock();
            let mut released = mem::take(&mut own.released);
            released.retain(|place| !own.held.contains_key(place));
            (released, if renews { own.held.keys().copied().collect() } else { Vec::new() })
        };
        let homes = self.homes.current();
        let mut all = BTreeMap::new();
        let fresh = || Changes { from: self.me.0, ..Changes::default() };
        released
            .into_iter()
            .for_each(|place| all.entry(homes.of(place.token)).or_insert_with(fresh).released.push(place));
        renewed
            .into_iter()
            .for_each(|place| all.entry(homes.of(place.token)).or_insert_with(fresh).renewed.push(place));
        all
    }

    /// While a home cannot be reached, this node counts by itself, so that a fault refuses nobody.
    async fn tell(&self, home: Option<Instance>, changes: Changes) -> bool {
        if let Some(home) = home
            && let Ok(is_granted) = self.homes.ask(home, &changes).await
        {
            return is_granted;
        }
        self.apply(changes)
    }

    fn expire(&self) {
        self.taken.lock().retain(|_, viewers| {
            viewers.retain(|_, nodes| {
                nodes.retain(|_, renewed_at| renewed_at.elapsed() < LEASE);
                !nodes.is_empty()
            });
            !viewers.is_empty()
        });
    }
}
