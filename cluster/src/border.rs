//! Which node crosses the site's border for the others: with its links, or with one stream.

use serde::{Deserialize, Serialize};
use weir_protocol::Instance;

/// A node that has just taken a claim has this long to connect, before one that it cannot serve takes it away.
const CONNECT_MICROS: u64 = 2_000_000;

/// An entry of [`Table::Borders`](crate::Table::Borders). It moves as soon as its node fails another, without waiting for
/// that node's lease.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct BorderClaim {
    pub node: Instance,
    /// When it was taken, in microseconds since 1970.
    pub since: u64,
}

impl BorderClaim {
    /// What the directory is to hold when a node offers this claim. `failed` is one whose node has just not served it.
    pub fn contest(self, held: Option<Self>, failed: Option<Self>, is_fit: impl Fn(Instance) -> bool) -> Self {
        let has_failed = |held: &Self| failed == Some(*held) && self.since.abs_diff(held.since) >= CONNECT_MICROS;
        held.filter(|held| held.node != self.node && is_fit(held.node) && !has_failed(held)).unwrap_or(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_the_nodes_that_a_holder_has_failed_only_the_first_takes_over() {
        let claim = |node, seconds: u64| BorderClaim { node: Instance(node), since: seconds * 1_000_000 };
        let (old, all_fit) = (claim(1, 0), |_| true);
        assert_eq!(claim(2, 9).contest(Some(old), None, all_fit), old);
        assert_eq!(claim(2, 1).contest(Some(old), Some(old), all_fit), old, "it may still be connecting");
        assert_eq!(claim(2, 1).contest(Some(old), None, |_| false), claim(2, 1));
        let new = claim(2, 9).contest(Some(old), Some(old), all_fit);
        assert_eq!(new, claim(2, 9));
        assert_eq!(claim(3, 20).contest(Some(new), Some(old), all_fit), new);
        assert_eq!(old.contest(Some(new), None, all_fit), new);
    }
}
