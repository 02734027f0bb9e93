//! Where renditions enter the CDN.

use std::time::Duration;

use tokio::time::{Instant, timeout};
use weir_protocol::{
    Payload, StreamId,
    fragments::{Fragment, Message, Push},
};

use weir_core::{
    Publisher,
    feed::WriteError,
    relay::{ClientError, FragmentClient},
};

use super::context::{Destination, JobContext};

const PUSH_TIMEOUT: Duration = Duration::from_secs(3);

/// A job that has lost a rendition to another encoder is about to be fenced, and must not take it back meanwhile.
pub(super) const YIELD_TIME: Duration = Duration::from_secs(5);

enum CdnConnection {
    Here(Box<Publisher>),
    Remote(Box<FragmentClient>),
}

/// A fragment that cannot be pushed is only in the files. The next one tries again.
pub(super) struct Pusher {
    context: JobContext,
    /// Unset if the name is too long for a stream.
    stream: Option<StreamId>,
    connection: Option<CdnConnection>,
    yields_until: Instant,
}

impl Pusher {
    pub fn new(context: &JobContext, name: &str) -> Self {
        Self { context: context.clone(), stream: name.parse().ok(), connection: None, yields_until: Instant::now() }
    }

    pub async fn push(&mut self, fragment: Fragment) {
        // A node that is restarting has closed the connection since the last fragment, so one more try is worth it.
        for _ in 0..2 {
            let error = match timeout(PUSH_TIMEOUT, self.send(&fragment)).await {
                Ok(Ok(())) => return,
                Ok(Err(error)) => error,
                Err(_) => "it timed out".into(),
            };
            if self.connection.take().is_none() {
                return weir_core::throttled!(warn, stream = ?self.stream, error, "cannot push a rendition");
            }
        }
    }

    pub async fn finish(self) {
        match self.connection {
            Some(CdnConnection::Here(publisher)) => publisher.finish(),
            Some(CdnConnection::Remote(mut client)) => {
                client.socket.send_text(Message::Close);
                client.socket.linger(PUSH_TIMEOUT).await;
            }
            None => {}
        }
    }

    async fn send(&mut self, fragment: &Fragment) -> Result<(), String> {
        if let (None, Some(stream)) = (&self.connection, &self.stream)
            && Instant::now() >= self.yields_until
        {
            self.connection = self.open(stream.clone()).await?;
        }
        match &mut self.connection {
            Some(CdnConnection::Here(publisher)) => {
                let written = publisher.write(Payload::Fragment(fragment.clone()));
                if matches!(written, Err(WriteError::Revoked)) {
                    self.yields_until = Instant::now() + YIELD_TIME;
                }
                written.map_err(|error| error.to_string())
            }
            Some(CdnConnection::Remote(client)) => {
                futures_util::FutureExt::now_or_never(client.receive())
                    .transpose()
                    .map_err(|error| error.to_string())?;
                client.send(fragment).await.map_err(|error| error.to_string())
            }
            None => Ok(()),
        }
    }

    async fn open(&self, stream: StreamId) -> Result<Option<CdnConnection>, String> {
        let JobContext { encoder, job, began_millis, .. } = &self.context;
        match encoder.destination(job) {
            Some(Destination::Here(media, grant)) => {
                let mut publisher = media.publish(grant.publish(stream)).await.map_err(|error| error.to_string())?;
                publisher.number_from(*began_millis);
                Ok(Some(CdnConnection::Here(publisher.into())))
            }
            Some(Destination::Remote(url)) => {
                let auth = encoder.publish_token(&stream);
                let opening = async {
                    let mut client = FragmentClient::connect(url.as_str(), None, 0, PUSH_TIMEOUT).await?;
                    client.request(&Message::Push(Push { stream, auth, origin: Some(*began_millis) })).await?;
                    Ok::<_, ClientError>(Some(CdnConnection::Remote(client.into())))
                };
                opening.await.map_err(|error| error.to_string())
            }
            None => Ok(None),
        }
    }
}
