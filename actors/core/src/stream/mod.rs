//! Streams: one actor each, which decides whether a local publisher or a relay fills its feed.

mod actor;
mod admission;
mod messages;
mod source_watch;
mod streams;
mod table;
mod writer;

pub use messages::Referral;
pub(crate) use messages::{JoinOptions, Joined};
pub use source_watch::SourceWatch;
pub use streams::Streams;
pub(crate) use writer::SourceWriter;

#[cfg(test)]
mod tests;
