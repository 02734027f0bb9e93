//! Promises about size. Each needs the machine to itself, so they run one at a time.
#![allow(clippy::unwrap_used)]

mod crowd;
mod rolling_restart;
mod tree;
mod vanishing;

use std::sync::{Mutex, MutexGuard, PoisonError};

fn alone() -> MutexGuard<'static, ()> {
    static MACHINE: Mutex<()> = Mutex::new(());
    weir_testkit::raise_descriptor_limit();
    MACHINE.lock().unwrap_or_else(PoisonError::into_inner)
}
