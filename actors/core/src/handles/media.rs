use std::sync::Arc;

use weir_protocol::{StreamId, control::Name, rules::Policy};

use crate::{
    access::Gate,
    channel::{Channels, Renditions},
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
    gate: Arc<Gate>,
}

impl Media {
    pub fn new(
        node: Arc<NodeContext>,
        streams: Streams,
        library: Arc<dyn Library>,
        channels: Arc<dyn Channels>,
        gate: Arc<Gate>,
    ) -> (Self, JobGrant) {
        (Self(Arc::new(Parts { node, streams, library, channels, gate })), JobGrant(()))
    }

    /// Takes the stream from any earlier publisher, on any node. One that is still there keeps it until media arrives.
    pub async fn publish(&self, grant: PublishGrant) -> Result<Publisher, CloseReason> {
        // A job's grant has passed no check.
        self.0.gate.check_stream(&grant.stream)?;
        Publisher::open(&self.0.node, &self.0.streams, grant).await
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

    /// See [`Streams::policy`].
    pub fn policy(&self, stream: &StreamId) -> Policy {
        self.0.streams.policy(stream)
    }

    /// `None` if the stream is neither a live channel nor the ladder of one.
    pub async fn renditions(&self, grant: &PlayGrant) -> Result<Option<Renditions>, weir_cluster::Error> {
        let stream = grant.stream();
        let Some(channel) = Name::of_ladder(stream).or_else(|| stream.as_str().parse().ok()) else { return Ok(None) };
        self.0.channels.renditions(&channel).await
    }
}
