//! One node's usage in one period.

use serde::{Deserialize, Serialize};
use weir_core::ledger::Tally;
use weir_protocol::Instance;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct SheetId {
    /// When the period begins, in seconds since 1970.
    pub period: u64,
    pub node: Instance,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sheet {
    pub id: SheetId,
    pub version: u64,
    /// A list of [`Row`] in JSON, which only a report reads.
    pub rows: String,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Row {
    pub stream: String,
    pub face: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    #[serde(flatten)]
    pub tally: Tally,
    /// The most viewers at once in the whole cluster, on this face and on all faces.
    pub face_peak: usize,
    pub stream_peak: usize,
}
