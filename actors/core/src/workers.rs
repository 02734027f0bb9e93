//! The threads of a node.

use std::{
    cell::Cell,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use actix::ArbiterHandle;

thread_local! {
    static WORKER: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Media is moved on the workers, so that it cannot delay the stream actors.
pub struct Workers {
    pub control: ArbiterHandle,
    workers: Vec<ArbiterHandle>,
    turn: AtomicUsize,
}

impl Workers {
    pub fn new(control: ArbiterHandle, workers: Vec<ArbiterHandle>) -> Self {
        for (index, worker) in workers.iter().enumerate() {
            worker.spawn_fn(move || WORKER.set(Some(index)));
        }
        Self { control, workers, turn: AtomicUsize::new(0) }
    }

    /// The number of the worker that is running, unless this is another thread.
    pub(crate) fn current() -> Option<usize> {
        WORKER.get()
    }

    /// The worker of this number, or else the next.
    pub(crate) fn at(&self, index: Option<usize>) -> &ArbiterHandle {
        index.and_then(|index| self.workers.get(index)).unwrap_or_else(|| self.next())
    }

    pub fn all(&self) -> &[ArbiterHandle] {
        if self.workers.is_empty() { std::slice::from_ref(&self.control) } else { &self.workers }
    }

    pub fn next(&self) -> &ArbiterHandle {
        let turn = self.turn.fetch_add(1, Relaxed);
        turn.checked_rem(self.workers.len()).map_or(&self.control, |index| &self.workers[index])
    }
}
