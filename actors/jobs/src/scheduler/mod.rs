//! Runs the jobs that rules ask for, each on one node of the cluster.
//!
//! A job belongs to a stream. The node with the stream's source claims it in the directory, and keeps it wherever the
//! source moves. When that node drains or dies, the source's node takes the job over, or else any other does.

mod input;
mod job;
mod owner;
mod reconcile;
mod state;
mod worker;

pub(crate) use input::{Frames, Input};
pub use job::{Job, JobKind, Stop};
pub(crate) use state::key_of;
pub use state::{JobEnv, Scheduler};
