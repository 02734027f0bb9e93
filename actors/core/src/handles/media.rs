use std::sync::Arc;

use weir_protocol::{
    StreamId,
    auth::origin_of,
    control::{Name, Publication},
    rules::Policy,
};

use crate::{
    access::Gate,
    channel::{Channels, Renditions},
    context::NodeContext,
    demands::{Demand, REALTIME_JOB},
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
        self.0.node.informed.wait().await;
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
        Box::pin(async move {
            let open = |grant| Subscriber::open(&self.0.node, &self.0.streams, &*self.0.library, grant, options);
            let may_be_view = grant.stream.as_str().ends_with("/live.m3u8") && options.relay.is_none();
            let view = if may_be_view { self.view_at(grant.stream.as_str()).await } else { None };
            match view.and_then(|renditions| renditions.viewed) {
                Some(Publication { channel, id }) => {
                    let name = grant.stream.clone();
                    Ok(open(PlayGrant { stream: channel.to_stream(), ..grant }.for_publish(id)).await?.named(name))
                }
                None => open(grant).await,
            }
        })
    }

    /// The renditions of the publish with this stream or folder, if they are a view of its channel's own stream.
    /// `None` also without the directory, and the path is then looked for as any other is.
    pub async fn view_at(&self, path: &str) -> Option<Renditions> {
        let (publish, _) = Publication::of_path(path)?;
        let renditions = self.0.channels.renditions(&publish.channel, Some(path)).await.ok()??;
        Some(renditions).filter(|renditions| renditions.viewed.is_some() && renditions.has(path))
    }

    /// Asks for [`StreamId::realtime`] of a stream. `None` if that is turned off.
    pub fn demand_realtime(&self, grant: &PlayGrant) -> Option<Demand> {
        let node = &self.0.node;
        node.settings.encoder_realtime.then(|| node.demands.add(REALTIME_JOB, grant.stream(), String::new()))
    }

    /// Call it before [`Media::subscribe`], to wait for a stream that is not live without missing its start.
    pub fn watch_source(&self, grant: &PlayGrant) -> SourceWatch {
        self.0.streams.watch_source(grant.stream(), grant.is_audience)
    }

    /// See [`Streams::policy`].
    pub fn policy(&self, stream: &StreamId) -> Policy {
        self.0.streams.policy(stream)
    }

    /// Those of the channel that the grant's stream is, or is made of. `None` if that is not live.
    pub async fn renditions(&self, grant: &PlayGrant) -> Result<Option<Renditions>, weir_cluster::Error> {
        let Ok(channel) = origin_of(grant.stream()).as_str().parse::<Name>() else { return Ok(None) };
        self.0.channels.renditions(&channel, None).await
    }
}
