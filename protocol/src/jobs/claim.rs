//! Which node runs a job.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::WorkerId;
use crate::{Instance, StreamId};

/// Rises with each owner of a job.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fence(pub u64);

/// What operators are shown of a job.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub state: String,
    pub target: Option<String>,
    pub last_error: Option<String>,
    /// In seconds since 1970.
    pub last_error_at: Option<u32>,
    pub encoder: Option<WorkerId>,
    /// Why it has no room.
    pub shortage: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub kind: String,
    pub stream: StreamId,
    /// Set if no policy gives it. One that does may hold a password.
    pub spec: Option<String>,
    /// Unset while any node may take it.
    pub owner: Option<Instance>,
    pub fence: Fence,
    pub status: Status,
    /// What the next owner goes on from.
    pub checkpoint: Value,
}

impl Claim {
    /// A claim that no node has held yet.
    pub fn blank(kind: &str, stream: StreamId) -> Self {
        let status = Status { state: "waiting".into(), ..Status::default() };
        Self {
            kind: kind.into(),
            stream,
            spec: None,
            owner: None,
            fence: Fence::default(),
            status,
            checkpoint: Value::Null,
        }
    }

    /// The claim as `node` takes it over. Fences follow the clock, so that they rise through an emptied directory too.
    pub fn taken_by(self, node: Instance, unix_millis: u64) -> Self {
        Self { owner: Some(node), fence: Fence(unix_millis.max(self.fence.0.saturating_add(1))), ..self }
    }

    /// What the directory is to hold when an owner renews this claim. Of two owners, the later stays.
    pub fn renewed_over(&self, held: Option<Self>) -> Self {
        held.filter(|held| held.outranks(self)).unwrap_or_else(|| self.clone())
    }

    /// What the directory is to hold when an owner gives this claim up. With `goes_on`, it is left for another node.
    pub fn released_from(&self, held: Option<Self>, goes_on: bool) -> Option<Self> {
        held.filter(|held| held.outranks(self)).or_else(|| goes_on.then(|| Self { owner: None, ..self.clone() }))
    }

    pub fn outranks(&self, other: &Self) -> bool {
        self.fence > other.fence || self.fence == other.fence && self.owner > other.owner
    }

    /// Whether other nodes should stand by for it.
    pub fn is_abandoned(&self, is_member: impl Fn(Instance) -> bool) -> bool {
        self.owner.is_none_or(|owner| !is_member(owner))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_owner_fences_an_earlier_one_whatever_its_clock_says() {
        let first = Claim::blank("record", "a".parse().unwrap()).taken_by(Instance(9), 500);
        let second = first.clone().taken_by(Instance(1), 100);
        assert_eq!(first.renewed_over(Some(second.clone())), second);
        assert_eq!(second.renewed_over(Some(first.clone())), second);
        assert_eq!(first.renewed_over(None), first);
    }
}
