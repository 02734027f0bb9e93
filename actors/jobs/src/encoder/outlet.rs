//! Publishes the stream that a job makes: a ladder, or a rendition for WebRTC.

use std::{cell::Cell, rc::Rc, time::Duration};

use futures_util::FutureExt;
use serde_json::json;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout},
};
use weir_core::{
    Publisher,
    feed::WriteError,
    http::encode,
    socket::{PING, WebSocket, dial},
};
use weir_media::{Kind, Sample, Track, Tracks, mp4};
use weir_protocol::{Payload, StreamId, websocket::Limits};

use super::{
    context::{Destination, JobContext},
    pusher::YIELD_TIME,
};

/// Frames that wait for the CDN.
const QUEUE: usize = 4096;
const PUSH_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The stream is let go when every clone is dropped. Its viewers then wait for the next job, unless it was ended.
#[derive(Clone)]
pub(super) struct Outlet {
    /// Each with whether it must not be kept.
    frames: mpsc::Sender<(Sample, bool)>,
    is_unrecorded: bool,
    progress: Rc<Cell<Progress>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Reading,
    SourceEnded,
    StreamEnded,
}

enum Connection {
    Here(Box<Publisher>),
    /// With the tracks that it has been told of.
    Remote(Box<WebSocket>, Tracks),
}

impl Outlet {
    /// Also returns the work of publishing.
    pub fn start(context: &JobContext) -> (Self, impl Future<Output = ()> + use<>) {
        let (frames, queue) = mpsc::channel(QUEUE);
        let progress = Rc::new(Cell::new(Progress::Reading));
        (Self { frames, is_unrecorded: false, progress: progress.clone() }, publish(context.clone(), queue, progress))
    }

    /// For frames of a source whose terms may forbid keeping them.
    pub fn with_terms(&self, is_unrecorded: bool) -> Self {
        Self { is_unrecorded, ..self.clone() }
    }

    pub fn send(&self, sample: Sample) {
        // The files must not wait for a CDN that is this far behind.
        let _ = self.frames.try_send((sample, self.is_unrecorded));
    }

    pub fn end_source(&self) {
        self.progress.set(Progress::SourceEnded);
    }

    pub fn end_stream(self) {
        self.progress.set(Progress::StreamEnded);
    }
}

async fn publish(context: JobContext, mut frames: mpsc::Receiver<(Sample, bool)>, progress: Rc<Cell<Progress>>) {
    let (Some(destination), Some(stream)) = (context.encoder.destination(&context.job), context.job.output()) else {
        return;
    };
    let mut connection = None;
    let mut was_unrecorded = false;
    let mut retry_at = Instant::now();
    let mut has_failed = false;
    let mut decodable = Vec::new();
    while let Some((sample, is_unrecorded)) = frames.recv().await {
        // Terms belong to an epoch, so other terms take another publish.
        if std::mem::replace(&mut was_unrecorded, is_unrecorded) != is_unrecorded {
            connection = None;
            decodable.clear();
        }
        // A job that is over must not take the stream from its successor.
        let is_over = frames.is_closed() || has_failed && progress.get() != Progress::Reading;
        if connection.is_none() && (is_over || Instant::now() < retry_at) {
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
                None => connection.insert(Connection::open(&context, &destination, &stream, is_unrecorded).await?),
            };
            connection.send(sample).await
        };
        if let Err(error) = timeout(PUSH_TIMEOUT, sending).await.map_err(Into::into).flatten() {
            weir_core::throttled!(warn, ?stream, %error, "cannot publish a rendition");
            connection = None;
            decodable.clear();
            has_failed = true;
            let is_replaced = matches!(error.downcast_ref(), Some(WriteError::Revoked));
            retry_at = Instant::now() + if is_replaced { YIELD_TIME } else { RETRY_AFTER };
        }
    }
    match connection.filter(|_| progress.get() == Progress::StreamEnded) {
        Some(Connection::Here(publisher)) => publisher.finish(),
        Some(Connection::Remote(mut socket, _)) => {
            socket.send_text(json!({"type": "stop"}));
            socket.linger(PUSH_TIMEOUT).await;
        }
        None => {}
    }
}

/// A node takes metadata in MP4, though no player does.
fn fits(track: &Track) -> bool {
    track.kind() == Kind::Meta || mp4::why_unsupported(track).is_none()
}

impl Connection {
    async fn open(
        context: &JobContext,
        destination: &Destination<'_>,
        stream: &StreamId,
        is_unrecorded: bool,
    ) -> anyhow::Result<Self> {
        Ok(match destination {
            Destination::Here(media, grant) => {
                let grant = grant.publish(stream.clone());
                Self::Here(media.publish(if is_unrecorded { grant.unrecorded() } else { grant }).await?.into())
            }
            Destination::Remote(url) => {
                let (name, token) = (encode(stream.as_str()), context.encoder.publish_token(stream));
                let url = url.join(&format!("/{name}.mp4?push=1&record={}&tkn={token}", !is_unrecorded))?;
                let limits = Limits { text: 4096, binary: 0 };
                Self::Remote(dial(url.as_str(), &[], limits, PING, PUSH_TIMEOUT).await?.into(), Tracks::default())
            }
        })
    }

    async fn send(&mut self, sample: Sample) -> anyhow::Result<()> {
        match self {
            Self::Here(publisher) => publisher.write(Payload::Frame(sample))?,
            // The node repeats subtitles itself.
            Self::Remote(..)
                if !fits(sample.track()) || sample.track().kind() == Kind::Meta && !sample.frame.is_key => {}
            Self::Remote(socket, declared) => {
                socket.receive().now_or_never().transpose()?;
                if declared.all() != sample.tracks.all() {
                    *declared = sample.tracks.clone();
                    let carried = declared.all().iter().filter(|track| fits(track));
                    socket.send_binary(&mp4::init(&carried.cloned().collect::<Vec<_>>()));
                }
                socket.send_binary(&[&mp4::frame_header(&sample)[..], &sample.frame.data].concat());
                socket.flush().await?;
            }
        }
        Ok(())
    }
}
