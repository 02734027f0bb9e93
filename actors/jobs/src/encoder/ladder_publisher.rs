//! Publishes a channel's ladder. It never ends that stream, so that the channel's next job carries it on.

use std::{cell::Cell, rc::Rc, time::Duration};

use futures_util::FutureExt;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout},
};
use weir_core::{
    Publisher,
    feed::WriteError,
    socket::{PING, WebSocket, dial},
};
use weir_media::{Kind, Sample, Tracks, mp4};
use weir_protocol::{Payload, StreamId, websocket::Limits};

use super::{
    context::{Destination, JobContext},
    pusher::YIELD_TIME,
};

const PUSH_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_AFTER: Duration = Duration::from_secs(1);

enum Connection {
    Here(Box<Publisher>),
    /// With the tracks that it has been told of.
    Remote(Box<WebSocket>, Tracks),
}

pub(super) async fn publish(context: JobContext, mut frames: mpsc::Receiver<Sample>, has_source_ended: Rc<Cell<bool>>) {
    let Some(destination) = context.encoder.destination(&context.job) else { return };
    let stream = context.job.stream.channel.ladder();
    let mut connection = None;
    let mut retry_at = Instant::now();
    let mut has_failed = false;
    let mut decodable = Vec::new();
    while let Some(sample) = frames.recv().await {
        // A job that is over must not take the stream from its successor.
        if connection.is_none()
            && (frames.is_closed() || Instant::now() < retry_at || has_failed && has_source_ended.get())
        {
            continue;
        }
        if sample.track().kind() == Kind::Video && !decodable.contains(&sample.frame.track) {
            if !sample.frame.is_key {
                continue;
            }
            decodable.push(sample.frame.track);
        }
        let sending = async {
            let connection = match &mut connection {
                Some(connection) => connection,
                None => connection.insert(Connection::open(&context, &destination, &stream).await?),
            };
            connection.send(sample).await
        };
        if let Err(error) = timeout(PUSH_TIMEOUT, sending).await.map_err(Into::into).flatten() {
            weir_core::throttled!(warn, ?stream, %error, "cannot publish a ladder");
            connection = None;
            decodable.clear();
            has_failed = true;
            let is_replaced = matches!(error.downcast_ref(), Some(WriteError::Revoked));
            retry_at = Instant::now() + if is_replaced { YIELD_TIME } else { RETRY_AFTER };
        }
    }
}

impl Connection {
    async fn open(context: &JobContext, destination: &Destination<'_>, stream: &StreamId) -> anyhow::Result<Self> {
        Ok(match destination {
            Destination::Here(media, grant) => Self::Here(media.publish(grant.publish(stream.clone())).await?.into()),
            Destination::Remote(url) => {
                let token = context.encoder.publish_token(stream);
                let url = url.join(&format!("/{}.mp4?push=1&tkn={token}", stream.as_str()))?;
                let limits = Limits { text: 4096, binary: 0 };
                Self::Remote(dial(url.as_str(), &[], limits, PING, PUSH_TIMEOUT).await?.into(), Tracks::default())
            }
        })
    }

    async fn send(&mut self, sample: Sample) -> anyhow::Result<()> {
        match self {
            Self::Here(publisher) => publisher.write(Payload::Frame(sample))?,
            Self::Remote(..) if mp4::why_unsupported(sample.track()).is_some() => {}
            Self::Remote(socket, declared) => {
                socket.receive().now_or_never().transpose()?;
                if !declared.has_same_media(&sample.tracks) {
                    *declared = sample.tracks.clone();
                    let carried = declared.all().iter().filter(|track| mp4::why_unsupported(track).is_none());
                    socket.send_binary(&mp4::init(&carried.cloned().collect::<Vec<_>>()));
                }
                socket.send_binary(&[&mp4::frame_header(&sample)[..], &sample.frame.data].concat());
                socket.flush().await?;
            }
        }
        Ok(())
    }
}
