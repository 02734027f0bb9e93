//! Values that take a while to make, and stay true for a while.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{sync::OnceCell, time::sleep};

use crate::task;

const PURGE_EVERY: Duration = Duration::from_secs(2);

type Cell<V> = Arc<OnceCell<(Instant, V)>>;

pub struct Cache<K, V> {
    cells: Arc<Mutex<HashMap<K, Cell<V>>>>,
    lifetime: Duration,
    capacity: usize,
}

fn is_expired<V>(cell: &Cell<V>, lifetime: Duration) -> bool {
    cell.get().map_or(Arc::strong_count(cell) == 1, |(made, _)| made.elapsed() >= lifetime)
}

impl<K: Hash + Eq + 'static, V: Clone + 'static> Cache<K, V> {
    /// A task on this thread frees what has expired.
    pub fn start(lifetime: Duration, capacity: usize) -> Self {
        let cells = Arc::<Mutex<HashMap<K, Cell<V>>>>::default();
        let watched = Arc::downgrade(&cells);
        task::spawn(async move {
            while watched.upgrade().map(|cells| cells.lock().retain(|_, cell| !is_expired(cell, lifetime))).is_some() {
                sleep(PURGE_EVERY.max(lifetime / 4)).await;
            }
        });
        Self { cells, lifetime, capacity }
    }

    /// Those who ask for one key at once wait for one `make`. An error is not kept.
    pub async fn get<E>(&self, key: K, make: impl Future<Output = Result<V, E>>) -> Result<V, E> {
        let cell = {
            let mut cells = self.cells.lock();
            if cells.len() >= self.capacity && !cells.contains_key(&key) {
                // A table's order is random, so this takes out a random half.
                let mut is_kept = true;
                cells.retain(|_, _| {
                    is_kept = !is_kept;
                    is_kept
                });
            }
            let cell = cells.entry(key).or_default();
            if is_expired(cell, self.lifetime) {
                *cell = Cell::default();
            }
            cell.clone()
        };
        let made = cell.get_or_try_init(async || make.await.map(|value| (Instant::now(), value))).await?;
        Ok(made.1.clone())
    }

    /// Forgets the values that are not wanted.
    pub fn retain(&self, is_wanted: impl Fn(&K, &V) -> bool) {
        self.cells.lock().retain(|key, cell| cell.get().is_none_or(|(_, value)| is_wanted(key, value)));
    }
}
