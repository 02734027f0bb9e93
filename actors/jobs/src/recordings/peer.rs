//! What nodes ask each other of their data folders, over HTTP.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use weir_protocol::recordings::RecordingId;

use super::query::Query;

pub(super) const PATH: &str = "storage";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Request {
    /// Answered with a list of heads.
    Heads(Query),
    /// Answered with whether there was any of it.
    Delete(RecordingId),
    /// Answered with each file's size, or null.
    Sizes(Vec<String>),
    /// Answered with the bytes.
    Read(String, Option<Range<u64>>),
}
