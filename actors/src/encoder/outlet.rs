//! Where renditions enter the CDN.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;
use weir_protocol::{
    Payload, StreamId,
    auth::Action,
    fragments::{Fragment, Message, Push},
};

use super::Task;
use crate::{
    Node, clock,
    fragments::{ClientError, FragmentClient},
    stream::Publisher,
};

const PATIENCE: Duration = Duration::from_secs(3);

pub enum Outlet {
    /// The encoder is inside this node.
    Here(Arc<Node>),
    /// `encoder.cdn_url`, or else the coordinator if that is a node.
    Remote,
}

enum Line {
    Here(Box<Publisher>),
    Remote(Box<FragmentClient>),
}

/// A fragment that cannot be pushed is only in the files. The next one tries again.
pub(super) struct Pusher {
    task: Task,
    /// Unset if the name is too long for a stream.
    stream: Option<StreamId>,
    line: Option<Line>,
}

impl Pusher {
    pub fn new(task: &Task, name: &str) -> Self {
        Self { task: task.clone(), stream: name.parse().ok(), line: None }
    }

    pub async fn push(&mut self, fragment: Fragment) {
        // A node that is restarting has closed the line since the last fragment, so one more try is worth it.
        for _ in 0..2 {
            let error = match timeout(PATIENCE, self.send(&fragment)).await {
                Ok(Ok(())) => return,
                Ok(Err(error)) => error,
                Err(_) => "it timed out".into(),
            };
            if self.line.take().is_none() {
                return crate::throttled!(warn, stream = ?self.stream, error, "cannot push a rendition");
            }
        }
    }

    pub async fn finish(self) {
        match self.line {
            Some(Line::Here(publisher)) => publisher.finish(),
            Some(Line::Remote(mut client)) => {
                client.socket.send_text(Message::Close);
                client.socket.linger(PATIENCE).await;
            }
            None => {}
        }
    }

    async fn send(&mut self, fragment: &Fragment) -> Result<(), String> {
        if let (None, Some(stream)) = (&self.line, &self.stream) {
            self.line = self.open(stream.clone()).await?;
        }
        match &mut self.line {
            Some(Line::Here(publisher)) => {
                publisher.write(Payload::Fragment(fragment.clone())).map_err(|error| error.to_string())
            }
            Some(Line::Remote(client)) => {
                futures_util::FutureExt::now_or_never(client.receive())
                    .transpose()
                    .map_err(|error| error.to_string())?;
                client.send(fragment).await.map_err(|error| error.to_string())
            }
            None => Ok(()),
        }
    }

    async fn open(&self, stream: StreamId) -> Result<Option<Line>, String> {
        let Task { workshop, job, began_millis, .. } = &self.task;
        let settings = &self.task.workshop.settings;
        match (&settings.encoder_cdn_url, &workshop.outlet, settings.control_url.as_ref().filter(|_| job.is_from_node))
        {
            (None, Outlet::Here(node), _) => {
                let mut publisher = node
                    .clone()
                    .publish(job.stream.rendition_grant(stream))
                    .await
                    .map_err(|error| error.to_string())?;
                publisher.number_from(*began_millis);
                Ok(Some(Line::Here(publisher.into())))
            }
            (Some(url), ..) | (None, _, Some(url)) => {
                let auth = workshop
                    .keys
                    .load()
                    .sign(Action::Publish, &stream, clock::unix_seconds() + 3600)
                    .unwrap_or_default();
                let opening = async {
                    let mut client = FragmentClient::connect(url.0.as_str(), None, 0, PATIENCE).await?;
                    client.request(&Message::Push(Push { stream, auth, origin: Some(*began_millis) })).await?;
                    Ok::<_, ClientError>(Some(Line::Remote(client.into())))
                };
                opening.await.map_err(|error| error.to_string())
            }
            (None, _, None) => Ok(None),
        }
    }
}
