//! Which node runs a stream's job.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Fence;
use crate::{Instance, StreamId};

/// What operators are shown of a job.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub state: String,
    pub target: Option<String>,
    pub last_error: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub kind: String,
    pub stream: StreamId,
    /// Unset while any node may take it.
    pub owner: Option<Instance>,
    pub fence: Fence,
    pub status: Status,
    /// What the next owner goes on from.
    pub checkpoint: Value,
}

impl Claim {
    /// The claim as `node` takes it over. Fences follow the clock, so that they rise through an emptied directory too.
    pub fn taken_by(self, node: Instance, unix_millis: u64) -> Self {
        Self { owner: Some(node), fence: Fence(unix_millis.max(self.fence.0.saturating_add(1))), ..self }
    }

    /// What the directory is to hold when an owner renews this claim. Of two owners, the later stays.
    pub fn renewed_over(&self, held: Option<Self>) -> Self {
        held.filter(|held| held.outranks(self)).unwrap_or_else(|| self.clone())
    }

    pub fn outranks(&self, other: &Self) -> bool {
        self.fence > other.fence || self.fence == other.fence && self.owner > other.owner
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_owner_fences_an_earlier_one_whatever_its_clock_says() {
        let open = Claim {
            kind: "record".into(),
            stream: "a".parse().unwrap(),
            owner: None,
            fence: Fence::default(),
            status: Status::default(),
            checkpoint: Value::Null,
        };
        let first = open.taken_by(Instance(9), 500);
        let second = first.clone().taken_by(Instance(1), 100);
        assert_eq!(first.renewed_over(Some(second.clone())), second);
        assert_eq!(second.renewed_over(Some(first.clone())), second);
        assert_eq!(first.renewed_over(None), first);
    }
}
