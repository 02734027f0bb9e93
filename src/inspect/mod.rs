//! Looks into a live stream for an operator: its health and its picture.
//!
//! The node with the stream's source does the looking. So a look starts no relay, wakes no source that is pulled on
//! demand, and is billed to nobody.

mod health;

use std::{sync::Arc, time::Duration};

use actix_web::{ResponseError, http::StatusCode};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;
use weir_core::{Hub, context::NodeContext, grant::JobGrant, http::Problem, peers::Peers, stream::Streams};
use weir_jobs::previews::Snapshots;
use weir_protocol::{Instance, Lookup, StreamId};

pub use self::health::Health;

const HEALTH: &str = "health";
const PICTURE: &str = "picture";
const PICTURE_TIMEOUT: Duration = Duration::from_secs(25);
/// Longer than any look takes, so that a slow picture does not count as a node that failed.
const CALL_TIMEOUT: Duration = Duration::from_secs(28);

/// A [`Problem`] on its way between nodes: its status and its detail.
type Failure = (u16, String);

pub struct Inspector {
    pub node: Arc<NodeContext>,
    pub hub: Hub,
    pub grant: JobGrant,
    pub streams: Streams,
    pub snapshots: Arc<Snapshots>,
    pub peers: Arc<Peers>,
}

impl Inspector {
    pub async fn health(&self, stream: &StreamId) -> Result<Health, Problem> {
        match self.remote_source(stream).await {
            Some(node) => self.ask(node, HEALTH, stream).await,
            None => self.own_health(stream).await,
        }
    }

    /// A JPEG of the last keyframe.
    pub async fn picture(&self, stream: &StreamId) -> Result<Vec<u8>, Problem> {
        let Some(node) = self.remote_source(stream).await else { return self.own_picture(stream).await };
        let encoded: String = self.ask(node, PICTURE, stream).await?;
        BASE64_STANDARD.decode(encoded).map_err(|error| Problem::new(StatusCode::BAD_GATEWAY, error))
    }

    /// Answers another node's call. `None` if it is about something else.
    pub async fn answer(&self, topic: &str, body: &[u8]) -> Option<Value> {
        let stream = || serde_json::from_slice::<StreamId>(body).ok();
        let answer = match topic {
            HEALTH => self.own_health(&stream()?).await.map(|health| json!(health)),
            PICTURE => self.own_picture(&stream()?).await.map(|picture| json!(BASE64_STANDARD.encode(picture))),
            _ => return None,
        };
        Some(json!(answer.map_err(|problem| (problem.status_code().as_u16(), problem.to_string()))))
    }

    /// The other node that has the stream's source, if one is known to.
    async fn remote_source(&self, stream: &StreamId) -> Option<Instance> {
        let epoch = match self.streams.snapshot(stream).and_then(|snapshot| snapshot.source_info.epoch) {
            Some(epoch) => epoch,
            None => match self.node.cluster.lookup(stream).await {
                Lookup::Found(record) => record.epoch,
                Lookup::Missing | Lookup::Unavailable => return None,
            },
        };
        Some(epoch.node).filter(|node| *node != self.node.instance && self.node.cluster.member(*node).is_some())
    }

    async fn ask<T: DeserializeOwned>(&self, node: Instance, topic: &str, stream: &StreamId) -> Result<T, Problem> {
        let answer: Option<Result<T, Failure>> = self.peers.call(node, topic, stream, CALL_TIMEOUT).await;
        answer.ok_or_else(|| unavailable("the node with the stream's source did not answer"))?.map_err(
            |(status, detail)| Problem::new(StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY), detail),
        )
    }

    async fn own_health(&self, stream: &StreamId) -> Result<Health, Problem> {
        let snapshot = self.streams.snapshot(stream).ok_or_else(|| Problem::missing("stream", &[]))?;
        let silence = snapshot.next_due.map_or(Duration::ZERO, |due| due.elapsed());
        Ok(health::measure(&self.hub, self.grant.play(stream.clone()), silence).await?)
    }

    async fn own_picture(&self, stream: &StreamId) -> Result<Vec<u8>, Problem> {
        self.streams.snapshot(stream).ok_or_else(|| Problem::missing("stream", &[]))?;
        let picture = timeout(PICTURE_TIMEOUT, self.snapshots.clone().picture(self.grant.play(stream.clone()))).await;
        picture.map_err(|_| unavailable("the picture is not ready yet"))?.map(Vec::from)
    }
}

fn unavailable(detail: &str) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail)
}
