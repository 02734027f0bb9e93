//! Whether a stream takes a reader, and the shape of the relay tree that follows from it.

use weir_protocol::{
    Instance,
    fragments::RelayRequest,
    ownership::{Ending, Role},
};

use super::{Joined, StreamActor, Wish};
use crate::feed::Reader;

impl StreamActor {
    /// `None` means that the reader must wait for news.
    pub(super) fn admit_reader(&mut self, wish: Wish) -> Option<Joined> {
        let role = self.ownership.role();
        let is_looked_for = role == Role::Vacant && !self.ownership.is_claiming();
        let refusal = match wish.reader {
            reader if reader.is_handover() => {
                self.unclaimed_buffer = None;
                None
            }
            // Only a viewer starts a relay. A node must find its way down from the source, so no loop can form.
            Reader::Relay(_) if is_looked_for => Some(Joined::Ended(Ending::Unreachable)),
            Reader::Viewer { .. } if wish.only_source && !role.is_local() && !self.ownership.is_claiming() => {
                Some(Joined::Ended(Ending::Over))
            }
            _ if wish.edge == Some(self.node.instance) => Some(Joined::Ended(Ending::Over)),
            _ if !self.ownership.is_settled() => return None,
            // Nodes that name each other as upstream must not keep each other's empty links alive.
            _ if wish.edge.is_some() && self.lineage().path.is_empty() => Some(Joined::Ended(Ending::Unreachable)),
            Reader::Relay(request) => self.refuse_relay(request),
            Reader::Viewer { .. } | Reader::Converter => None,
        };
        Some(refusal.unwrap_or_else(|| Joined::Watching(self.feed.cursor(wish.reader, wish.start), self.lineage())))
    }

    fn refuse_relay(&mut self, request: RelayRequest) -> Option<Joined> {
        let lineage = self.lineage();
        if let Some(newer) = lineage.epoch.filter(|epoch| *epoch > request.epoch) {
            return Some(Joined::Source(newer));
        }
        let is_connected = lineage.epoch == Some(request.epoch) && !lineage.path.is_empty();
        let is_leaving = self.node.is_draining() && !lineage.is_source;
        if !is_connected || is_leaving || lineage.path.contains(&request.node) {
            return Some(Joined::Ended(Ending::Unreachable));
        }
        self.choose_child(request).map(Joined::Redirect)
    }

    /// The relay to pass `request` on to, if this node feeds enough. Taking them in turn keeps the tree shallow.
    fn choose_child(&mut self, request: RelayRequest) -> Option<Instance> {
        let mut children = self.feed.relays(request.epoch);
        // A child that reconnects keeps its place, although its old link may not have timed out yet.
        if children.contains(&request.node) {
            return None;
        }
        children.sort();
        children.dedup();
        if children.len() < self.node.settings.relay_fanout.get() {
            return None;
        }
        children.retain(|child| self.node.cluster.member(*child).is_none_or(|member| !member.draining));
        self.redirects += 1;
        self.redirects.checked_rem(children.len()).map(|turn| children[turn])
    }
}
