//! Tells the application what happens: at least once, and in order for each stream.
//!
//! A stream's events wait in the directory, in an entry that names the node which is delivering them.
//! Any node may add to it, and takes it over when that node is gone.

mod event;
mod queues;

pub use event::Event;
pub use queues::{Outbox, lasting_tables};
