//! Looks into a live stream for an operator: its health and its picture.
//!
//! The node with the stream's source does the looking. So a look starts no relay, wakes no source that is pulled on
//! demand, and is billed to nobody.

mod backups;
mod health;

use std::{sync::Arc, time::Duration};

use actix_web::http::StatusCode;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use weir_core::{
    Media,
    cache::Cache,
    context::NodeContext,
    grant::JobGrant,
    http::Problem,
    peers::{Blob, Question},
    strays,
    stream::Streams,
};
use weir_jobs::previews::Snapshots;
use weir_protocol::{Instance, Lookup, StreamId};

pub use self::health::Health;

const PICTURE_TIMEOUT: Duration = Duration::from_secs(25);
/// Longer than any look takes.
const LOOK_TIMEOUT: Duration = Duration::from_secs(28);

#[derive(Serialize, Deserialize)]
struct HealthOf(StreamId);

impl Question for HealthOf {
    const NAME: &'static str = "stream-health";
    type Answer = Health;

    fn timeout(&self) -> Duration {
        LOOK_TIMEOUT
    }
}

#[derive(Serialize, Deserialize)]
struct PictureOf(StreamId);

impl Question for PictureOf {
    const NAME: &'static str = "stream-picture";
    type Answer = Blob;

    fn timeout(&self) -> Duration {
        LOOK_TIMEOUT
    }
}

pub struct Inspector {
    pub node: Arc<NodeContext>,
    pub media: Media,
    pub grant: JobGrant,
    pub streams: Streams,
    pub snapshots: Arc<Snapshots>,
    /// Why the file of a name does not play, if it does not.
    pub lacks: Cache<StreamId, Option<String>>,
}

impl Inspector {
    pub fn answer_nodes(self: &Arc<Self>) {
        self.node.peers.answer(self, async |inspector, HealthOf(stream)| inspector.own_health(&stream).await);
        self.node
            .peers
            .answer(self, async |inspector, PictureOf(stream)| inspector.own_picture(&stream).await.map(Blob));
    }

    pub async fn health(&self, stream: &StreamId) -> Result<Health, Problem> {
        Ok(self.node.peers.ask(self.source(stream).await?, &HealthOf(stream.clone())).await?)
    }

    /// A JPEG of the last keyframe.
    pub async fn picture(&self, stream: &StreamId) -> Result<Bytes, Problem> {
        Ok(self.node.peers.ask(self.source(stream).await?, &PictureOf(stream.clone())).await?.0)
    }

    /// The node that has the stream's source, or this one if the cluster lists none.
    async fn source(&self, stream: &StreamId) -> Result<Instance, Problem> {
        let epoch = match self.streams.snapshot(stream).and_then(|snapshot| snapshot.source_info.epoch) {
            Some(epoch) => epoch,
            None => match strays::lookup(&self.node, stream).await {
                Lookup::Found(record) => record.epoch,
                Lookup::Missing => return Ok(self.node.instance),
                Lookup::Unavailable => return Err(unavailable("Redis does not answer, so the stream cannot be found")),
            },
        };
        Ok(self.node.peers.member(epoch.node).map_or(self.node.instance, |member| member.instance))
    }

    async fn own_health(&self, stream: &StreamId) -> Result<Health, Problem> {
        let snapshot = self.streams.snapshot(stream).ok_or_else(|| Problem::missing("stream", &[]))?;
        let silence = snapshot.next_due.map_or(Duration::ZERO, |due| due.elapsed());
        Ok(health::measure(&self.media, self.grant.play(stream.clone()), silence).await?)
    }

    async fn own_picture(&self, stream: &StreamId) -> Result<Bytes, Problem> {
        self.streams.snapshot(stream).ok_or_else(|| Problem::missing("stream", &[]))?;
        let picture = timeout(PICTURE_TIMEOUT, self.snapshots.clone().picture(self.grant.play(stream.clone()))).await;
        picture.map_err(|_| unavailable("the picture is not ready yet"))?
    }
}

fn unavailable(detail: &str) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail)
}
