//! What the task of one publish holds.

use std::sync::Arc;

use tokio::sync::Notify;
use weir_core::demands::Demand;
use weir_protocol::{control::Publication, rules::Terms};

use super::{claim::Claim, request::Request, state::Coordinator};

pub(super) struct Publish {
    pub coordinator: Arc<Coordinator>,
    pub request: Request,
    pub stream: Publication,
    /// Whether its server is a node of this cluster, and so makes a stream of it.
    pub is_stream: bool,
    pub terms: Terms,
    pub claim: Claim,
    /// Set while it wants a job.
    pub demand: Option<Demand>,
    pub job_changed: Arc<Notify>,
}
