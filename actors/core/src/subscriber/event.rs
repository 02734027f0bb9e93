//! What a subscriber hands to its face.

use std::sync::Arc;

use weir_media::{Micros, Tracks};

use crate::feed::Item;

/// A face ignores the events that mean nothing on its wire.
#[non_exhaustive]
pub enum Event {
    Item(Arc<Item>),
    /// The viewer was too slow, and missed this many items.
    Gap(u64),
    /// The frames from this time on are of these tracks. Only with [`track_filter`](super::SubscribeOptions).
    Tracks(Tracks, Micros),
    /// A converter now leaves out other tracks. Each note says which, and why.
    Notes(Arc<[String]>),
    /// The stream has another source, or reaches this node by another path.
    SourceChanged,
    /// A file has been played to its end. It can be played again after a seek.
    EndOfFile,
}
