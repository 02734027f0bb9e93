//! Whether a stream takes a reader, and the shape of the relay tree that follows from it.

use weir_protocol::{
    Instance,
    fragments::{Edge, RelayRequest},
    ownership::{Ending, Role},
};

use super::{
    actor::StreamActor,
    messages::{JoinOptions, Joined, Referral},
};
use crate::feed::Reader;

impl StreamActor {
    /// `None` means that the reader must wait until more is known.
    pub(super) fn admit_reader(&mut self, options: JoinOptions) -> Option<Joined> {
        let role = self.ownership.role();
        let is_looked_for = role == Role::Vacant && !self.ownership.is_claiming();
        let refusal = match options.reader {
            reader if reader.is_handover() => {
                self.unclaimed_buffer = None;
                None
            }
            // Only a viewer starts a relay. A node must find its way down from the source, so no loop can form.
            Reader::Relay(request) if is_looked_for && !self.is_export(request) => {
                Some(Joined::Ended(Ending::Unreachable))
            }
            Reader::Viewer { .. } if options.only_source && !role.is_local() && !self.ownership.is_claiming() => {
                Some(Joined::Ended(Ending::Over))
            }
            _ if options.edge.is_some_and(|edge| self.is_circle(edge)) => Some(Joined::Ended(Ending::Over)),
            _ if !self.ownership.is_settled() => return None,
            // Nodes that name each other as upstream must not keep each other's empty links alive.
            _ if options.edge.is_some() && self.source_info().path.is_empty() => {
                Some(Joined::Ended(Ending::Unreachable))
            }
            Reader::Relay(request) => self.refuse_relay(request),
            Reader::Viewer { .. } | Reader::Converter | Reader::Job(_) => None,
        };
        Some(
            refusal.unwrap_or_else(|| {
                Joined::Watching(self.feed.cursor(options.reader, options.start), self.source_info())
            }),
        )
    }

    /// Whether another site asks for a stream of this one. It cannot choose its node, so any starts a relay for it.
    fn is_export(&self, request: RelayRequest) -> bool {
        self.node.sites.is_stranger(request.node) && !self.node.sites.is_stranger(request.epoch.node)
    }

    /// Whether an edge asks for what this cluster has asked of it, and lacks. If not, its nodes go into the next request.
    fn is_circle(&self, edge: Edge) -> bool {
        if self.ownership.role().epoch().is_some() || self.ownership.is_claiming() {
            return false;
        }
        if self.source_info().path.is_empty() {
            let mut waiting = self.waiting_edges.lock();
            waiting.retain(|known| edge.nodes().all(|node| node != *known));
            waiting.splice(..0, edge.nodes());
            waiting.truncate(Edge::MAX_NODES);
        }
        edge.nodes().any(|node| self.node.cluster.member(node).is_some())
    }

    fn refuse_relay(&mut self, request: RelayRequest) -> Option<Joined> {
        let source_info = self.source_info();
        if let Some(newer) = source_info.epoch.filter(|epoch| *epoch > request.epoch) {
            return Some(Joined::Referred(Referral::Source(newer)));
        }
        let is_connected = source_info.epoch == Some(request.epoch) && !source_info.path.is_empty();
        let is_leaving = self.node.drain.has_begun() && !source_info.is_source;
        if !is_connected || is_leaving || source_info.path.contains(&request.node) {
            return Some(Joined::Ended(Ending::Unreachable));
        }
        self.choose_child(request).map(|child| Joined::Referred(Referral::Relay(child)))
    }

    /// The relay to pass `request` on to, if this node feeds enough. Taking them in turn keeps the tree shallow.
    fn choose_child(&mut self, request: RelayRequest) -> Option<Instance> {
        let mut children = self.feed.relays(request.epoch);
        // A child that reconnects keeps its place, although its old link may not have timed out yet.
        // Nodes of different sites cannot be sent to each other.
        if children.contains(&request.node) || self.node.sites.is_stranger(request.node) {
            return None;
        }
        children.sort();
        children.dedup();
        if children.len() < self.node.settings.relay_fanout.get() {
            return None;
        }
        children.retain(|child| self.node.cluster.member(*child).is_none_or(|member| !member.draining));
        children.retain(|child| !self.node.sites.is_stranger(*child));
        self.redirects += 1;
        self.redirects.checked_rem(children.len()).map(|turn| children[turn])
    }
}
