//! The scheduler's rules, without sockets or clocks. They keep each wanted job running on exactly one node.
//!
//! A node runs a job while it holds the job's [`Claim`] in the directory. Each node that wants the job, or stands by for
//! it, has a [`Contender`] that says what to do about the claim. A job with a [`Need`] is first given room, by the node
//! that made the best [`Offer`]. Everything is repeated until the claim shows it, so no single message matters.

mod claim;
mod contender;
mod room;
mod uptime;

pub use claim::{Claim, Fence, Status};
pub use contender::{CHECK_EVERY, Contender, HEAD_START, Interest, Outlook, Setback, Step};
pub use room::{Need, Offer, Room, Shortage, Task, WorkerId};
pub use uptime::{DirectoryUptime, LEASE_TIME};
