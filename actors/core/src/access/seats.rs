//! Counts the viewers of a token that limits them. The token's home node keeps the count for all sites.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::Notify,
    time::{sleep_until, timeout},
};
use weir_protocol::{Digest, Instance, auth::Denied};

use crate::{
    homes::Homes,
    peers::{ANSWER_TIMEOUT, Question},
    task,
};

const RENEW_INTERVAL: Duration = Duration::from_secs(2);
/// How often a node looks whether the homes have moved, and if so renews its seats at once.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
/// After the homes have moved, a home grants no seat for this long, so that it first hears of those that are taken.
const SETTLE: Duration = Duration::from_millis(750);
/// Other sites hear of a move up to a second later, and their seats must then cross.
const SETTLE_ACROSS_SITES: Duration = Duration::from_millis(2500);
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

    fn timeout(&self) -> Duration {
        ANSWER_TIMEOUT + if self.wanted.is_some() { SETTLE_ACROSS_SITES - SETTLE } else { Duration::ZERO }
    }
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
    /// The homes as this node last saw them, and when that has settled.
    seen: Mutex<(Vec<Instance>, Instant)>,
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
        Arc::new(Self {
            me,
            homes,
            own: Mutex::default(),
            has_released: Notify::new(),
            taken: Mutex::default(),
            seen: (vec![me], Instant::now()).into(),
        })
    }

    pub async fn take(self: &Arc<Self>, token_id: &str, viewer: Digest, most: u32) -> Result<Arc<Seat>, Denied> {
        let place = Place { token: Digest::of(&[token_id.as_bytes()]), viewer };
        let changes = Changes { from: self.me.0, wanted: Some((place, most)), ..Changes::default() };
        if !self.tell(self.homes.for_limits().of(place.token), changes).await? {
            return Err(Denied::TooManyViewers);
        }
        *self.own.lock().held.entry(place).or_default() += 1;
        Ok(Arc::new(Seat { seats: Arc::downgrade(self), place, is_released: AtomicBool::new(false) }))
    }

    /// As a home. Returns whether the seat that is wanted was free.
    pub async fn judge(&self, changes: Changes) -> bool {
        if changes.wanted.is_some() {
            let settled_at = self.settled_at();
            if settled_at > Instant::now() {
                sleep_until(settled_at.into()).await;
            }
        }
        self.apply(changes)
    }

    fn settled_at(&self) -> Instant {
        let nodes = self.homes.for_limits().nodes;
        let mut seen = self.seen.lock();
        if seen.0 != nodes {
            *seen = (nodes, Instant::now() + if self.homes.spans_sites() { SETTLE_ACROSS_SITES } else { SETTLE });
        }
        seen.1
    }

    fn apply(&self, changes: Changes) -> bool {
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
        let mut settled_at = self.settled_at();
        loop {
            let _ = timeout(WATCH_INTERVAL, self.has_released.notified()).await;
            let have_moved = mem::replace(&mut settled_at, self.settled_at()) != settled_at;
            let is_due = have_moved || Instant::now() >= renew_at;
            if is_due {
                renew_at = Instant::now() + RENEW_INTERVAL;
                self.expire();
            }
            // Each by itself, so that a home which does not answer holds up no other. The next renewal makes up for it.
            for (home, changes) in self.changes(is_due) {
                let seats = self.clone();
                task::spawn(async move { seats.tell(home, changes).await.ok() });
            }
        }
    }

    fn changes(&self, renews: bool) -> BTreeMap<Option<Instance>, Changes> {
        let (released, renewed) = {
            let mut own = self.own.lock();
            let mut released = mem::take(&mut own.released);
            released.retain(|place| !own.held.contains_key(place));
            (released, if renews { own.held.keys().copied().collect() } else { Vec::new() })
        };
        let homes = self.homes.for_limits();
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

    async fn tell(&self, home: Option<Instance>, changes: Changes) -> Result<bool, Denied> {
        match home {
            Some(home) => self.homes.ask(home, &changes).await.map_err(|_| Denied::Uncounted),
            None => Ok(self.judge(changes).await),
        }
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
