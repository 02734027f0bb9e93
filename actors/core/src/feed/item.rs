//! One fragment, frame or batch of RTP packets in a feed.

use std::{
    sync::{Arc, OnceLock},
    time::Instant,
};

use weir_media::{
    Micros, SECOND, Sample, Stamp,
    timed::{Marks, TimedInsert},
};
use weir_protocol::{Framing, Head, Payload, Position, Shape};

use super::{
    memory_file::{FileRange, is_worth_sendfile},
    storage::Storage,
};
use crate::budget::{Charge, OverBudget};

/// Roughly what an item costs beside its bytes, so that a flood of tiny ones is charged too.
pub(super) const OVERHEAD: usize = 512;

/// What one framing has made of a frame, and a link to the next framing's.
struct Framed {
    framing: &'static Framing,
    head: Head,
    /// A head that replaces the data is as large as that.
    _charge: Option<Charge>,
    next: OnceLock<Box<Framed>>,
}

/// A payload, which is framed once for all readers of each kind, when the first of them needs it.
pub struct Item {
    pub position: Position,
    pub stamp: Stamp,
    pub payload: Payload,
    /// The shape that the source sent it in.
    pub origin: Shape,
    /// A segment that a converter closed because its source had ended.
    pub is_last: bool,
    /// Its segment has converted audio from just after this node joined, which other nodes have other bytes for.
    pub is_provisional: bool,
    /// What cues mean for a segment that a converter has made.
    pub marks: Option<Box<Marks>>,
    /// What an application has added to a fragment or a batch. Its converter makes frames of that.
    pub(crate) inserts: Box<[TimedInsert]>,
    /// A copy for `sendfile`, in the native framing.
    pub(crate) file_range: Option<FileRange>,
    pub(super) arrived: Instant,
    /// That of a frame repeats the init data of all tracks, and so may be far larger than the frame.
    native_head: OnceLock<(Head, Charge)>,
    framed: OnceLock<Box<Framed>>,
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
            is_provisional: false,
            marks: None,
            inserts: Box::default(),
            file_range: None,
            arrived,
            native_head: OnceLock::new(),
            framed: OnceLock::new(),
            charge,
        })
    }

    pub(super) fn with_inserts(mut self, inserts: Vec<TimedInsert>) -> Result<Self, OverBudget> {
        if !inserts.is_empty() {
            self.charge.resize(OVERHEAD + self.len() + inserts.iter().map(|own| own.insert.bytes()).sum::<usize>())?;
            self.inserts = inserts.into();
        }
        Ok(self)
    }

    /// Makes a copy for `sendfile` if enough readers can use one. The others are served from the heap.
    pub(super) fn share(mut self, storage: &Storage, zero_copy_readers: usize) -> Arc<Self> {
        if self.payload.shape() == Shape::Fragments && is_worth_sendfile(self.len(), zero_copy_readers) {
            self.file_range = storage.copy_for_sendfile(self.native());
        }
        Arc::new(self)
    }

    /// The bytes to send on the fragment protocol, in two parts.
    pub(crate) fn native(&self) -> [&[u8]; 2] {
        let (head, _) = self.native_head.get_or_init(|| {
            let head = self.payload.native_head(self.position, self.stamp, &self.inserts);
            let charge = self.charge.another(head.bytes.len().saturating_sub(OVERHEAD));
            (head, charge)
        });
        [&head.bytes, self.payload.data()]
    }

    /// The bytes to send for a frame, in two parts. Any other payload has none.
    pub fn framed(&self, framing: &'static Framing) -> [&[u8]; 2] {
        let Some(sample) = self.sample() else { return [&[], &[]] };
        let mut slot = &self.framed;
        loop {
            let framed = slot.get_or_init(|| {
                let head = framing.0(sample);
                let charge = head.is_all.then(|| self.charge.another(head.bytes.len()));
                Box::new(Framed { framing, head, _charge: charge, next: OnceLock::new() })
            });
            if std::ptr::eq(framed.framing, framing) {
                return [&framed.head.bytes, if framed.head.is_all { &[] } else { &sample.frame.data }];
            }
            slot = &framed.next;
        }
    }

    pub fn sample(&self) -> Option<&Sample> {
        self.payload.sample()
    }

    #[expect(clippy::len_without_is_empty, reason = "no payload is empty")]
    pub fn len(&self) -> usize {
        self.payload.data().len()
    }

    /// Where it begins and ends on its feed's timeline.
    pub fn span(&self) -> (Micros, Micros) {
        const USUAL_FRAME: Micros = SECOND / 30;
        let time = self.sample().map_or(self.stamp.time, |sample| sample.frame.dts);
        match &self.payload {
            Payload::Fragment(fragment) => (time, time + (fragment.duration.min(3600.0) * SECOND as f64) as Micros),
            _ => (time, time + USUAL_FRAME),
        }
    }
}
