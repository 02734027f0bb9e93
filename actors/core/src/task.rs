//! Counts what is running, so that a leak shows in the metrics. The runtime does not count local tasks.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::task::JoinHandle;

static ALIVE: AtomicUsize = AtomicUsize::new(0);

/// Every actor holds one, and so does every task from [`spawn`].
pub struct Alive(());

impl Alive {
    #[expect(clippy::new_without_default, reason = "making one is counted, so it should be explicit")]
    pub fn new() -> Self {
        ALIVE.fetch_add(1, Relaxed);
        Self(())
    }

    /// In the whole process.
    pub fn count() -> usize {
        ALIVE.load(Relaxed)
    }
}

impl Drop for Alive {
    fn drop(&mut self) {
        ALIVE.fetch_sub(1, Relaxed);
    }
}

/// Runs `work` on this thread.
pub fn spawn<T: 'static>(work: impl Future<Output = T> + 'static) -> JoinHandle<T> {
    // Boxed, or the wrapper would hold room for it twice.
    let alive = Alive::new();
    let work = Box::pin(work);
    actix::spawn(async move {
        let _alive = alive;
        work.await
    })
}
