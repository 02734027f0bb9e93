//! What the directory knows of a stream.

use serde::{Deserialize, Serialize};

use crate::Epoch;

/// A source only ever moves down this list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SourceState {
    Live,
    /// The publisher vanished, and may return within the grace period.
    Lost,
    Ended,
}

/// Records are ordered by epoch, then state, and everyone keeps the greatest that they have seen.
/// So a record may arrive late, twice or out of order without harm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Record {
    pub epoch: Epoch,
    pub state: SourceState,
}

impl Record {
    pub fn live(epoch: Epoch) -> Self {
        Self { epoch, state: SourceState::Live }
    }

    pub fn lost(epoch: Epoch) -> Self {
        Self { epoch, state: SourceState::Lost }
    }

    pub fn ended(epoch: Epoch) -> Self {
        Self { epoch, state: SourceState::Ended }
    }
}

/// The directory's answer to a record that was offered to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// `previous` is what a lookup would have found just before.
    Stored {
        previous: Option<Record>,
    },
    Outranked(Record),
    Unavailable,
}

/// The directory's answer to "where is this stream?".
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lookup {
    Found(Record),
    Missing,
    Unavailable,
}
