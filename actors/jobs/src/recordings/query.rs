//! Which recordings are asked for.

use serde::{Deserialize, Serialize};
use weir_protocol::{
    StreamId, digest,
    recordings::{Purpose, RecordingId},
};

/// Nodes send it to each other.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Query {
    pub purpose: Purpose,
    pub stream: Option<StreamId>,
    pub id: Option<RecordingId>,
    pub after: Option<RecordingId>,
    /// When a recording began, in milliseconds since 1970: at the earliest, and before when.
    pub from: Option<u64>,
    pub to: Option<u64>,
    /// How many recordings.
    pub limit: Option<usize>,
    /// Only this many parts of the stream's shows, the newest.
    pub newest_parts: Option<usize>,
}

impl Query {
    /// What the names of the heads that it is for start with, within the index.
    pub(super) fn index_prefix(&self) -> String {
        match (&self.id, &self.stream) {
            (Some(id), _) => id.index_prefix(),
            (None, Some(stream)) => digest(stream.as_str()),
            (None, None) => String::new(),
        }
    }

    pub(super) fn takes_start(&self, unix_millis: u64) -> bool {
        self.from.is_none_or(|from| from <= unix_millis) && self.to.is_none_or(|to| unix_millis < to)
    }
}

/// What was found, and the names of the nodes that may have more: those that are silent, are away with
/// recordings, or have a damaged one.
pub struct Found<T> {
    pub items: Vec<T>,
    pub unreachable: Vec<String>,
}
