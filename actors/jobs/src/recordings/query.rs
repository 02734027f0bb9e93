//! Which recordings are asked for.

use serde::{Deserialize, Serialize};
use weir_core::channel::minted_at;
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
    /// A part of the stream's name, in upper or lower case.
    pub search: Option<String>,
    /// Otherwise they come in the order of their ids.
    #[serde(default)]
    pub is_newest_first: bool,
    /// Only the nodes of this site are asked.
    #[serde(skip)]
    pub site: Option<String>,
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

    /// A text by which a recording sorts among those that are asked for. It ends with the id, after a space if any.
    pub fn place(&self, id: &RecordingId) -> String {
        let began = match id {
            _ if !self.is_newest_first => return id.to_string(),
            RecordingId::Show { unix_millis, .. } => *unix_millis,
            RecordingId::Publish(publish) => minted_at(&publish.id).unwrap_or(0),
        };
        format!("{:016x} {id}", u64::MAX - began)
    }

    pub(super) fn takes_name(&self, stream: &str) -> bool {
        self.search.as_ref().is_none_or(|part| stream.to_lowercase().contains(&part.trim().to_lowercase()))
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
