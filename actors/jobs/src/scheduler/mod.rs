//! Runs every job, each on one node of the cluster, by the rules in [`weir_protocol::jobs`].
//!
//! A job belongs to a stream. The node with the stream's source claims it in the directory, or hands it to a node with
//! room, and it stays there wherever the source moves. When that node drains or dies, another takes the job over.

mod abroad;
mod contend;
mod job;
mod owner;
mod placement;
mod reconcile;
mod state;

pub use job::{Job, JobKind, Stop};
pub use state::{JobEnv, Scheduler};
