//! Streams: one actor each, which decides whether a local publisher or a relay fills its feed.

mod actor;
mod admission;
mod backups;
mod insert;
mod messages;
mod source_watch;
mod streams;
mod table;
mod writer;

pub use backups::{BackupGuard, BackupOf, BackupState, Backups};
pub use messages::Referral;
pub(crate) use messages::{JoinOptions, Joined};
pub use source_watch::SourceWatch;
pub(crate) use streams::Holder;
pub use streams::Streams;
pub(crate) use writer::SourceWriter;

#[cfg(test)]
mod tests;
