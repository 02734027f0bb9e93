//! What nodes ask each other of their data folders, over HTTP.

use std::{io, ops::Range, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use weir_protocol::recordings::RecordingId;

use super::{catalog::Query, reader::Recordings};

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

impl Recordings {
    pub(super) async fn answer(self: &Arc<Self>, request: Request) -> io::Result<Bytes> {
        let folder = self.store.folder();
        Ok(match request {
            Request::Heads(query) => serde_json::to_vec(&self.catalog.heads(&query).await?)?.into(),
            Request::Delete(id) => serde_json::to_vec(&self.delete_here(&id).await?)?.into(),
            Request::Sizes(names) => serde_json::to_vec(&Self::sizes_in(&folder, &names).await?)?.into(),
            Request::Read(name, range) => self.read_from(&folder, name, range).await?,
        })
    }
}
