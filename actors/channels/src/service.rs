//! What the core's faces get of channels.

use std::sync::Arc;

use async_trait::async_trait;
use weir_core::channel::{ChannelClient, Channels, Origin, Renditions};
use weir_protocol::control::Name;

use crate::{coordinator::Coordinator, ingest_worker::IngestClient, uplink::Uplink};

pub struct ChannelService {
    pub coordinator: Arc<Coordinator>,
    /// To the coordinator that this node's streaming servers work under, which may be another program.
    pub uplink: Uplink,
}

#[async_trait(?Send)]
impl Channels for ChannelService {
    fn register(&self, origin: Origin) -> Arc<dyn ChannelClient> {
        Arc::new(IngestClient::start(self.uplink.clone(), origin))
    }

    async fn renditions(
        &self,
        channel: &Name,
        wanted: Option<&str>,
    ) -> Result<Option<Renditions>, weir_cluster::Error> {
        self.coordinator.renditions(channel, wanted).await
    }
}
