//! The publishes that their application has forbidden to record. A job may ask once the publisher has left.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use weir_protocol::Epoch;

use crate::peers::Question;

#[derive(Serialize, Deserialize)]
pub(super) struct IsUnrecorded(pub Epoch);

impl Question for IsUnrecorded {
    const NAME: &'static str = "unrecorded";
    type Answer = bool;
}

/// A job asks within seconds of a publish's start.
const MAX_REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Unrecorded(Mutex<VecDeque<Epoch>>);

impl Unrecorded {
    pub fn note(&self, epoch: Epoch) {
        let mut epochs = self.0.lock();
        epochs.truncate(MAX_REMEMBERED - 1);
        epochs.push_front(epoch);
    }

    pub fn contains(&self, epoch: Epoch) -> bool {
        self.0.lock().contains(&epoch)
    }
}
