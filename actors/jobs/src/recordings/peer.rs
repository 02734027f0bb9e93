//! What nodes ask each other of the recordings in their data folders.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use weir_core::peers::{ANSWER_TIMEOUT, Question};
use weir_protocol::recordings::{Head, RecordingId};

use super::query::Query;
use crate::store::WORK_TIMEOUT;

impl Question for Query {
    const NAME: &'static str = "heads";
    type Answer = Vec<Arc<Head>>;

    fn timeout(&self) -> Duration {
        if self.limit.is_some() { WORK_TIMEOUT } else { ANSWER_TIMEOUT }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Delete(pub RecordingId);

impl Question for Delete {
    const NAME: &'static str = "delete-recording";
    /// Whether the node had any of it.
    type Answer = bool;

    fn timeout(&self) -> Duration {
        WORK_TIMEOUT
    }
}
