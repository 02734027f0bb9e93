use std::sync::Arc;

use weir_protocol::{StreamId, control::Name, rules::Policy};

use crate::{
    channel::{Channels, KeyAnswer, Renditions},
    context::NodeContext,
    grant::{JobGrant, PlayGrant, PublishGrant},
    library::Library,
    publisher::Publisher,
    session::CloseReason,
    stream::{SourceWatch, Streams},
    subscriber::{SubscribeOptions, Subscriber},
};

/// Opens streams and stored files, for those who hold a grant.
#[derive(Clone)]
pub struct Media(Arc<Parts>);

struct Parts {
    node: Arc<NodeContext>,
    streams: Streams,
    library: Arc<dyn Library>,
    channels: Arc<dyn Channels>,
}

impl Media {
    pub fn new(
        node: Arc<NodeContext>,
        streams: Streams,
        library: Arc<dyn Library>,
        channels: Arc<dyn Channels>,
    ) -> (Self, JobGrant) {
        (Self(Arc::new(Parts { node, streams, library, channels })), JobGrant(()))
    }

    /// Takes the stream from any earlier publisher, on any node. One that is still there keeps it until media arrives.
    pub async fn publish(&self, grant: PublishGrant) -> Result<Publisher, CloseReason> {
        let forbids_recording = grant.lease.is_some() && self.key_answer(&grant.stream).await.forbids_recording;
        Publisher::open(&self.0.node, &self.0.streams, grant, forbids_recording).await
    }

    /// Starts a relay or a converter if the stream needs one.
    pub fn subscribe(
        &self,
        grant: PlayGrant,
        options: SubscribeOptions,
    ) -> impl Future<Output = Result<Subscriber, CloseReason>> {
        // Boxed, so that a viewer's session does not keep room for it.
        Box::pin(Subscriber::open(&self.0.node, &self.0.streams, &*self.0.library, grant, options))
    }

    /// Call it before [`Media::subscribe`], to wait for a stream that is not live without missing its start.
    pub fn watch_source(&self, grant: &PlayGrant) -> SourceWatch {
        self.0.streams.watch_source(grant.stream(), grant.is_audience)
    }

    /// What the rules say of a stream.
    pub fn policy(&self, stream: &StreamId) -> Policy {
        self.0.node.rules.policy(stream)
    }

    /// `None` if the stream is neither a live channel nor the ladder of one.
    pub async fn renditions(&self, grant: &PlayGrant) -> Result<Option<Renditions>, weir_cluster::Error> {
        let stream = grant.stream();
        let Some(channel) = Name::of_ladder(stream).or_else(|| stream.as_str().parse().ok()) else { return Ok(None) };
        self.0.channels.renditions(&channel).await
    }

    /// What the application has answered to the key check of the stream's present publish.
    pub async fn key_answer(&self, stream: &StreamId) -> KeyAnswer {
        let Ok(channel) = stream.as_str().parse() else { return KeyAnswer::default() };
        self.0.channels.key_answer(&channel).await
    }
}
