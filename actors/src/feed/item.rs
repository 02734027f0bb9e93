use std::time::Instant;

use bytes::Bytes;
use weir_protocol::{Payload, Position};

use super::{Spooled, Storage};
use crate::budget::{Charge, OverBudget};

/// Roughly what an item costs beside its bytes, so that a flood of tiny ones is charged too.
const OVERHEAD: usize = 256;

/// Below these, copying to each socket costs less than one more copy into the spool.
const SPOOL_MIN_BYTES: usize = 8 * 1024;
const SPOOL_MIN_READERS: usize = 4;

/// A payload, framed once for every websocket. On the wire it is `head`, then the payload's data.
pub struct Item {
    pub position: Position,
    pub payload: Payload,
    pub(crate) head: Bytes,
    pub(crate) spooled: Option<Spooled>,
    pub(super) arrived: Instant,
    _charge: Charge,
}

impl Item {
    pub(super) fn new(
        position: Position,
        payload: Payload,
        storage: &Storage,
        zero_copy_readers: usize,
    ) -> Result<Self, OverBudget> {
        let head = payload.wire_head(position);
        let len = head.len() + payload.data().len();
        let worth_spooling = zero_copy_readers >= SPOOL_MIN_READERS && len >= SPOOL_MIN_BYTES;
        let spool = storage.spool.as_ref().filter(|_| worth_spooling && storage.budget.can_spare(2 * len));
        let charge = Charge::new(&storage.budget, OVERHEAD + if spool.is_some() { 2 * len } else { len })?;
        // Without the spool's copy, viewers are served from the heap.
        let spooled = spool.and_then(|spool| spool.store([&head, payload.data()]).ok());
        Ok(Self { position, payload, head, spooled, arrived: Instant::now(), _charge: charge })
    }

    /// Its length on the wire.
    pub(crate) fn len(&self) -> usize {
        self.head.len() + self.payload.data().len()
    }
}
