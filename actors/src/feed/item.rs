use std::time::Instant;

use bytes::Bytes;
use weir_protocol::{Position, fragments::Fragment};

use super::{Spooled, Storage};
use crate::budget::{Charge, OverBudget};

/// Roughly what an item costs beside its bytes, so that a flood of tiny ones is charged too.
const OVERHEAD: usize = 256;

/// Below these, copying to each socket costs less than one more copy into the spool.
const SPOOL_MIN_BYTES: usize = 8 * 1024;
const SPOOL_MIN_READERS: usize = 4;

/// A fragment, framed once for every viewer. On the wire it is `head`, then the fragment's data.
pub struct Item {
    pub position: Position,
    pub fragment: Fragment,
    pub(crate) head: Bytes,
    pub(crate) spooled: Option<Spooled>,
    pub(super) arrived: Instant,
    _charge: Charge,
}

impl Item {
    pub(super) fn new(
        position: Position,
        fragment: Fragment,
        storage: &Storage,
        zero_copy_readers: usize,
    ) -> Result<Self, OverBudget> {
        let head = fragment.wire_head(position);
        let len = head.len() + fragment.data.len();
        let worth_spooling = zero_copy_readers >= SPOOL_MIN_READERS && len >= SPOOL_MIN_BYTES;
        let spool = storage.spool.as_ref().filter(|_| worth_spooling && storage.budget.can_spare(2 * len));
        let charge = Charge::new(&storage.budget, OVERHEAD + if spool.is_some() { 2 * len } else { len })?;
        // Without the spool's copy, viewers are served from the heap.
        let spooled = spool.and_then(|spool| spool.store([&head, &fragment.data]).ok());
        Ok(Self { position, fragment, head, spooled, arrived: Instant::now(), _charge: charge })
    }

    /// Its length on the wire.
    pub(crate) fn len(&self) -> usize {
        self.head.len() + self.fragment.data.len()
    }
}
