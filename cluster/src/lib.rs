//! The directory, membership and node-to-node messages.
//!
//! [`Directory`] is the store, in Redis or in memory. [`Cluster`] is one node's handle on it: it
//! keeps the lease, reconnects, and repeats what the store has missed.

mod cluster;
mod directory;
mod memory;
mod redis;
mod replicated;
mod supervisor;
mod tables;

pub use cluster::{Answers, Cluster, Event, Question, Stats};
pub use directory::{
    Connection, Connector, Directory, Error, LEASE, Member, NodeMessage, Notice, REMEMBER, Renewal, Table,
};
pub use memory::MemoryStore;
pub use redis::RedisConnector;
pub use replicated::{Replicated, TableFull};
