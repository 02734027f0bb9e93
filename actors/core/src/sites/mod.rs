//! The other sites of a network: what this node knows of them, and how it reaches them.
//!
//! One node of a site holds its links, and the others copy that node's atlas. All that crosses a border goes to a *door*,
//! one of the URLs in `site.peers`, and whichever node is behind it passes it on.

mod claim;
mod export;
mod links;
mod state;

use std::sync::Arc;

pub(crate) use self::claim::{Contest, Crossing};
pub use self::state::{Door, SiteState, Sites, Traffic};
use crate::{context::NodeContext, task};

/// Call it before the cluster's supervisor runs.
pub fn start(node: &Arc<NodeContext>) {
    let Some(network) = node.sites.network() else { return };
    export::start(node, network);
    task::spawn(claim::keep_sweeping(node.clone(), node.cluster.events()));
    if !node.settings.site_peers.0.is_empty() {
        task::spawn(links::Links { node: node.clone(), network: network.clone() }.run());
    }
}
