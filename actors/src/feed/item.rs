use std::{
    sync::{Arc, OnceLock},
    time::Instant,
};

use weir_media::{Micros, SECOND, Sample, Stamp};
use weir_protocol::{Framing, Head, Payload, Position, Shape};

use super::{Spooled, Storage, is_worth_spooling};
use crate::budget::{Charge, OverBudget};

/// Roughly what an item costs beside its bytes, so that a flood of tiny ones is charged too.
const OVERHEAD: usize = 512;

/// A head that replaces the data is as large as that, and is charged for.
type PaidHead = (Head, Option<Charge>);

/// A payload, which is wrapped once for all readers of each kind, when the first of them needs it.
pub struct Item {
    pub position: Position,
    pub stamp: Stamp,
    pub payload: Payload,
    /// The shape that the source sent it in.
    pub(crate) origin: Shape,
    /// A segment that a converter closed because its source had ended.
    pub(crate) is_last: bool,
    /// A copy in the native framing.
    pub(crate) spooled: Option<Spooled>,
    pub(super) arrived: Instant,
    heads: [OnceLock<Box<PaidHead>>; Framing::COUNT],
    charge: Charge,
}

impl Item {
    pub(crate) fn new(
        position: Position,
        stamp: Stamp,
        payload: Payload,
        storage: &Storage,
    ) -> Result<Self, OverBudget> {
        let charge = Charge::new(&storage.budget, OVERHEAD + payload.data().len())?;
        let origin = payload.shape();
        let arrived = Instant::now();
        Ok(Self {
            position,
            stamp,
            payload,
            origin,
            is_last: false,
            spooled: None,
            arrived,
            heads: Default::default(),
            charge,
        })
    }

    /// Without the spool's copy, viewers are served from the heap.
    pub(super) fn spool(mut self, storage: &Storage, zero_copy_readers: usize) -> Arc<Self> {
        if self.payload.shape() == Shape::Fragments && is_worth_spooling(self.len(), zero_copy_readers) {
            self.spooled = storage.spool(self.wire(Framing::Native));
        }
        Arc::new(self)
    }

    /// The bytes to send, in two parts.
    pub(crate) fn wire(&self, framing: Framing) -> [&[u8]; 2] {
        let (head, _) = &**self.heads[framing as usize].get_or_init(|| {
            let head = self.payload.head(framing, self.position, self.stamp);
            let charge = head.is_all.then(|| self.charge.another(head.bytes.len()));
            Box::new((head, charge))
        });
        [&head.bytes, if head.is_all { &[] } else { self.payload.data() }]
    }

    pub fn sample(&self) -> Option<&Sample> {
        self.payload.sample()
    }

    pub(crate) fn len(&self) -> usize {
        self.payload.data().len()
    }

    /// Where it begins and ends on its feed's timeline.
    pub(crate) fn span(&self) -> (Micros, Micros) {
        const USUAL_FRAME: Micros = SECOND / 30;
        let time = self.sample().map_or(self.stamp.time, |sample| sample.frame.dts);
        match &self.payload {
            Payload::Fragment(fragment) => (time, time + (fragment.duration.min(3600.0) * SECOND as f64) as Micros),
            _ => (time, time + USUAL_FRAME),
        }
    }
}
