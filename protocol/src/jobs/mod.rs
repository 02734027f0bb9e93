//! The rules that keep a wanted job running exactly once, without sockets or clocks.
//!
//! The node that wants a job has its [`Placement`], and grants it to one worker at a time, each time under a higher
//! [`Fence`]. The worker's node holds a [`Lease`], which it renews with a [`Report`]. Only a report with the newest
//! fence is accepted, and a lease that is refused stops its job. Both sides repeat themselves until they are answered,
//! so no single message matters.
//!
//! A job that a rule asks for outlasts the node that wanted it. So its grant is a [`Claim`] in the directory, and its
//! lease is its owner's own.

mod claim;
mod lease;
mod placement;
mod uptime;

use std::time::Duration;

pub use claim::{Claim, Status};
pub use lease::{Effect, Lease};
pub use placement::{Placement, Step};
use serde::{Deserialize, Serialize};
pub use uptime::DirectoryUptime;

use crate::{Instance, control::Output};

/// A job moves when its lease has not been renewed for this long, counted while the directory is up.
pub const LEASE_TIME: Duration = Duration::from_secs(10);
pub const RENEW_EVERY: Duration = Duration::from_secs(2);

/// Rises with each grant of one job. A placement counts from 1, and a claim follows the clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fence(pub u64);

/// A worker, by the node that it is connected to and its number there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WorkerId {
    pub node: Instance,
    pub number: u64,
}

/// What a job has done since its last accepted report.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub outputs: Vec<Output>,
    /// Set once it no longer runs.
    pub exit: Option<Exit>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Exit {
    /// Its worker went away.
    Lost,
    /// Its worker closed it, with this error if any.
    Closed(Option<String>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Accepted,
    /// The job is another worker's now, or nobody's.
    Fenced,
}
