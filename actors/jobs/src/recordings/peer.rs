//! What nodes ask each other of the recordings in their data folders.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use weir_core::peers::{ANSWER_TIMEOUT, Question};
use weir_protocol::recordings::{Head, RecordingId};

use super::query::Query;
use crate::store::WORK_TIMEOUT;

#[derive(Default, Serialize, Deserialize)]
pub struct Held {
    /// The id of the data folder that has them.
    pub(super) folder: Option<String>,
    pub(super) heads: Vec<Arc<Head>>,
    /// Those of their recordings that the node is writing.
    pub(super) growing: Vec<RecordingId>,
    /// The publishes whose end it has.
    pub(super) ended: Vec<RecordingId>,
    /// The recordings with a head that cannot be read.
    pub(super) damaged: Vec<RecordingId>,
}

impl Question for Query {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "heads";
    type Answer = Held;

    fn timeout(&self) -> Duration {
        if self.limit.is_some() { WORK_TIMEOUT } else { ANSWER_TIMEOUT }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Delete(pub RecordingId);

impl Question for Delete {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "delete-recording";
    /// The id of the node's data folder.
    type Answer = Option<String>;

    fn timeout(&self) -> Duration {
        WORK_TIMEOUT
    }
}
