//! The directory, membership and announcements.
//!
//! [`Directory`] is the store, in Redis or in memory. [`Cluster`] is one node's handle on it: it
//! keeps the lease, reconnects, and repeats what the store has missed.

mod atlas;
mod border;
pub mod clock;
mod cluster;
mod directory;
mod memory;
mod redis;
mod replicated;
mod snapshot;
mod supervisor;
mod tables;

pub use atlas::{Atlas, Bookmark, News, SITE_SILENCE, Summary};
pub use border::BorderClaim;
pub use cluster::{Announced, Announcement, Cluster, Event, Stats};
pub use directory::{
    Connection, Connector, Directory, Error, LEASE, Member, NodeMessage, Notice, REMEMBER, Renewal, SharedSettings,
    Table,
};
pub use memory::MemoryStore;
pub use redis::RedisConnector;
pub use replicated::{Checksums, Excerpt, Replicated, TableFull};
