//! Keeps a reader to one publish of a channel, so that it does not follow the stream to its next source.

use std::{cmp::Ordering, task::Context, time::Duration};

use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::time::{sleep, timeout};
use weir_protocol::{Epoch, control::Name, ownership::Ending};

use crate::{feed::Feed, grant::OnePublish};

/// An encoder may be told of a publish before its streaming server is.
const ON_AIR_TIMEOUT: Duration = Duration::from_secs(20);
/// Time for the last frames of a publish to pass the converters.
const LAST_FRAMES_WAIT: Duration = Duration::from_millis(300);

pub(super) enum PublishFilter {
    /// `ending` is unset once the publish is over.
    OfKey { epoch: Option<Epoch>, ending: Option<LocalBoxFuture<'static, ()>> },
    /// `epoch` is unset until the publish's terms have come.
    Named { id: Name, epoch: Option<Epoch> },
}

impl OnePublish {
    pub(super) async fn await_start(&mut self) -> Result<(), Ending> {
        let Self::OfKey(on_air) = self else { return Ok(()) };
        let started = timeout(ON_AIR_TIMEOUT, on_air.wait_for(|is_on_air| *is_on_air)).await;
        if matches!(started, Ok(Ok(_))) { Ok(()) } else { Err(Ending::Over) }
    }
}

impl PublishFilter {
    /// `epoch` is that of the stream's present source.
    pub fn new(publish: OnePublish, epoch: Option<Epoch>) -> Self {
        match publish {
            OnePublish::OfKey(mut on_air) => {
                let ending = async move {
                    while on_air.changed().await.is_ok() {}
                    sleep(LAST_FRAMES_WAIT).await;
                };
                Self::OfKey { epoch, ending: Some(ending.boxed_local()) }
            }
            OnePublish::Named(id) => Self::Named { id, epoch: None },
        }
    }

    /// Whether an item of this epoch comes before the publish, belongs to it, or follows it.
    pub fn place(&mut self, item: Epoch, feed: &Feed) -> Ordering {
        let (id, epoch) = match self {
            Self::OfKey { epoch, .. } => return Some(item).cmp(epoch),
            Self::Named { id, epoch } => (id, epoch),
        };
        *epoch = epoch.or_else(|| feed.newest_epoch_of(id));
        // Ids sort by age.
        let is_later = || feed.terms(item).is_some_and(|terms| terms.publish.as_ref() > Some(id));
        match epoch {
            Some(epoch) => item.cmp(epoch),
            None if is_later() => Ordering::Greater,
            None => Ordering::Less,
        }
    }

    pub fn poll_over(&mut self, cx: &mut Context<'_>) -> bool {
        let Self::OfKey { ending, .. } = self else { return false };
        ending.take_if(|ending| ending.poll_unpin(cx).is_ready());
        ending.is_none()
    }
}
