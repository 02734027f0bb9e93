//! Which key a segment has.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use weir_media::{Micros, SECOND};

use super::ContentKey;

/// The start of the period that a date lies in, in seconds since 1970.
pub fn period_of(date: Micros, length: Duration) -> u32 {
    let seconds = (date / SECOND).clamp(0, u32::MAX.into()) as u64;
    (seconds - seconds % length.as_secs().max(1)) as u32
}

/// The keys of the segments in a playlist or a manifest.
#[derive(Clone)]
pub enum Schedule {
    /// Of a recording.
    One(Arc<ContentKey>),
    /// By the start of each period.
    Changing { length: Duration, keys: BTreeMap<u32, Arc<ContentKey>> },
}

impl Schedule {
    /// `None` if the date is needed and not known, or its key is not among these.
    pub fn at(&self, date: Option<Micros>) -> Option<&ContentKey> {
        match self {
            Self::One(key) => Some(key),
            Self::Changing { length, keys } => keys.get(&period_of(date?, *length)).map(Arc::as_ref),
        }
    }

    pub fn covers(&self, mut dates: impl Iterator<Item = Micros>) -> bool {
        dates.all(|date| self.at(Some(date)).is_some())
    }

    /// The last date at which the key may have changed.
    pub(crate) fn since(&self, date: Micros) -> Micros {
        match self {
            Self::One(_) => Micros::MIN,
            Self::Changing { length, .. } => Micros::from(period_of(date, *length)) * SECOND,
        }
    }
}
