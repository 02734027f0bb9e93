//! The coordinator. Every node is one, and what they know together is the cluster's state.
//!
//! A channel belongs to the node that its streaming server is connected to, and a claim in the directory keeps it to one.
//! That node checks the key, asks the scheduler for a job if the publish needs one, and tells the application.

mod channel;
mod claim;
mod demand;
mod job;
mod lifecycle;
mod liveness;
mod metrics;
mod publish;
mod questions;
mod report;
mod request;
mod state;
mod verification;
mod worker_link;

pub use report::{ChannelView, EncoderView, Report, ServerView};
pub use state::Coordinator;
pub(crate) use worker_link::WorkerLink;
