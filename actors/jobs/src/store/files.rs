//! The files that jobs make.

use std::{io, sync::Arc};

use bytes::Bytes;
use weir_core::budget::{Budget, Charge};
use weir_protocol::{StreamId, control::Name, digest};

/// No larger file is read.
pub(super) const MAX_FILE_BYTES: usize = 128 << 20;

/// Where a stream's previews are. Only a channel's name is safe in a path.
pub(crate) fn previews_folder(stream: &StreamId) -> String {
    match stream.as_str().parse::<Name>() {
        Ok(channel) => format!("img-preview/{channel}"),
        Err(_) => format!("img-preview/{}.stream", digest(stream.as_str())),
    }
}

/// The node's memory budget, and the half of it that files may take, so that live streams keep the rest.
#[derive(Clone)]
pub(crate) struct FileBudget {
    share: Arc<Budget>,
    node: Arc<Budget>,
    may_overdraw: bool,
}

pub(crate) struct FileCharge {
    share: Charge,
    node: Charge,
    may_overdraw: bool,
}

impl FileBudget {
    pub fn new(node: &Arc<Budget>) -> Self {
        Self { share: Budget::new(node.limit / 2), node: node.clone(), may_overdraw: false }
    }

    /// For reads that a charge has paid for in advance.
    pub fn prepaid() -> Self {
        Self::new(&Budget::new(usize::MAX))
    }

    /// For a reader that is under way, and must not break off. What it takes beyond the half keeps newcomers out.
    pub fn overdrawing(&self) -> Self {
        Self { may_overdraw: true, ..self.clone() }
    }

    pub fn charge(&self) -> FileCharge {
        FileCharge {
            share: Charge::empty(&self.share),
            node: Charge::empty(&self.node),
            may_overdraw: self.may_overdraw,
        }
    }

    pub fn hold(&self, data: Bytes) -> io::Result<Bytes> {
        let mut charge = self.charge();
        charge.resize(data.len()).map(|()| charge.attach_to(data))
    }
}

impl FileCharge {
    pub fn resize(&mut self, size: usize) -> io::Result<()> {
        if self.may_overdraw {
            self.share = self.share.another(size);
        }
        self.share.resize(size).and_then(|()| self.node.resize(size)).map_err(|_| io::ErrorKind::OutOfMemory.into())
    }

    pub fn attach_to(self, data: Bytes) -> Bytes {
        self.node.attach_to(self.share.attach_to(data))
    }
}
