//! How a face asks for a rendition that its viewer can play. The jobs that make it are not the core's.

use std::any::Any;

use async_trait::async_trait;
use weir_protocol::StreamId;

/// The rendition is made for as long as any node holds one of these.
pub type Demand = Box<dyn Any + Send>;

#[async_trait(?Send)]
pub trait Transcoding: Send + Sync {
    /// Asks for [`StreamId::realtime`] of the stream. `None` if that is turned off.
    fn demand(&self, stream: &StreamId) -> Option<Demand>;

    /// Returns when it is clear that no encoder has room for it.
    async fn refused(&self, stream: &StreamId);
}
