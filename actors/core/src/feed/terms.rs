//! The terms of the sources whose items a feed holds.

use std::sync::Arc;

use weir_protocol::{Epoch, control::Name, rules::Terms};

use super::buffer::Feed;

/// A converter may still hold items that the source's feed has dropped, so this many are kept in any case.
const ALWAYS_KEPT: usize = 64;
const MAX_KEPT: usize = 4096;

impl Feed {
    /// Call it before the epoch's first item is written, so that no reader finds an item without its terms.
    pub fn set_terms(&self, epoch: Epoch, terms: Arc<Terms>) {
        let mut state = self.state.lock();
        let oldest = state.items.front().map(|item| item.position.epoch);
        state.terms.insert(epoch, terms);
        let is_unused = state.terms.keys().next().is_some_and(|first| oldest.is_none_or(|oldest| *first < oldest));
        if state.terms.len() > if is_unused { ALWAYS_KEPT } else { MAX_KEPT } {
            state.terms.pop_first();
        }
    }

    pub fn terms(&self, epoch: Epoch) -> Option<Arc<Terms>> {
        self.state.lock().terms.get(&epoch).cloned()
    }

    /// Those of the source that the stream has now.
    pub fn current_terms(&self) -> Option<Arc<Terms>> {
        self.terms(self.role().epoch()?)
    }

    /// A publish has several epochs if a backup has stood in for it.
    pub fn newest_epoch_of(&self, publish: &Name) -> Option<Epoch> {
        let state = self.state.lock();
        state.terms.iter().rev().find(|(_, terms)| terms.publish.as_ref() == Some(publish)).map(|(epoch, _)| *epoch)
    }
}
