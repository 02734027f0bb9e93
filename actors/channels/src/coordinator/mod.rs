//! The coordinator. Every node is one, and what they know together is the cluster's state:
//!
//! - A channel belongs to the node that its streaming server is connected to. A claim in the directory keeps it to one.
//! - An encoder belongs to the node that it is connected to, which alone gives it jobs. So it never gets too many.
//! - A job is granted by its channel's node and leased by its encoder's node, by the rules in [`weir_protocol::jobs`].

mod channel;
mod claim;
mod hosted_job;
mod hosting;
mod job;
mod lifecycle;
mod liveness;
mod messages;
mod metrics;
mod old_owner;
mod questions;
mod report;
mod request;
mod state;
mod verification;
mod worker_link;

pub use report::{ChannelView, EncoderView, JobView, Report, ServerView};
pub use state::Coordinator;
pub(crate) use worker_link::WorkerLink;
