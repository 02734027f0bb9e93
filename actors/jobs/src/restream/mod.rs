//! Pushes a stream to other servers, as it is. Each destination is a job, and reads the stream as one more viewer.

mod destination;

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{sleep, timeout};
use weir_core::{CloseReason, Subscriber, feed::Form, subscriber::SubscribeOptions};
use weir_media::Codec;
use weir_protocol::{
    StreamId,
    auth::Action,
    ownership::Ending,
    rules::{Policy, split_destination},
};

use self::destination::Destination;
use crate::{
    remote::{self, Remote},
    scheduler::{Job, JobEnv, JobKind, Stop},
};

/// Between a listener's callers.
const LISTENER_PAUSE: Duration = Duration::from_millis(100);

pub struct Restream(pub JobEnv);

#[async_trait(?Send)]
impl JobKind for Restream {
    fn name(&self) -> &'static str {
        "restream"
    }

    fn specs(&self, _: &StreamId, policy: &Policy) -> Vec<String> {
        policy.restream.clone().unwrap_or_default()
    }

    fn target(&self, url: &str) -> Option<String> {
        remote::shown(url)
    }

    async fn run(&self, job: &Job) -> Result<(), String> {
        let (url, _) = split_destination(&job.spec)?;
        loop {
            let mut destination = None;
            let outcome = tokio::select! {
                stop = job.stopped() => match stop {
                    Stop::Unwanted => Ok(()),
                    // Another node goes on, so the server is not told that the publish is over.
                    Stop::Moving => return Ok(()),
                },
                outcome = self.push(job, url, &mut destination) => outcome,
            };
            match (outcome, destination) {
                (Ok(()), Some(destination)) => {
                    destination.finish().await;
                    return Ok(());
                }
                (Err(error), Some(_)) if remote::listens(url, Action::Publish) => job.set_error(error),
                (outcome, _) => return outcome,
            }
            sleep(LISTENER_PAUSE).await;
        }
    }
}

impl Restream {
    async fn push(&self, job: &Job, url: &str, connected: &mut Option<Destination>) -> Result<(), String> {
        let Some(mut subscriber) = self.subscribe(job).await? else { return Ok(()) };
        let destination = if remote::listens(url, Action::Publish) {
            job.set_state("listening");
            let stream_ends = async { while subscriber.next().await.is_ok() {} };
            let called = tokio::select! {
                called = Destination::connect(job, url) => connected.insert(called?),
                () = stream_ends => return Ok(()),
            };
            // The caller starts at the last keyframe.
            let Some(anew) = self.subscribe(job).await? else { return Ok(()) };
            subscriber = anew;
            called
        } else {
            job.set_state("connecting");
            connected.insert(Destination::connect(job, url).await?)
        };
        let may_add_silence = || self.0.node.rules.policy(&job.stream).silent_audio != Some(false);
        let meter = self.0.node.ledger.meter(&job.stream, self.name());
        loop {
            job.set_state("connected");
            destination.send(subscriber, &meter, may_add_silence).await?;
            // A streamer who stops and starts again ends the stream in between, which the destination need not notice.
            job.set_state("idle");
            let resumed = async { timeout(self.0.node.settings.grace, self.await_stream(job)).await.ok().transpose() };
            subscriber = tokio::select! {
                resumed = resumed => match resumed? {
                    Some(subscriber) => subscriber,
                    None => return Ok(()),
                },
                error = destination.idle() => return Err(error),
            };
        }
    }

    /// `None` if the stream is not live.
    async fn subscribe(&self, job: &Job) -> Result<Option<Subscriber>, String> {
        let (url, sounds) = split_destination(&job.spec)?;
        let options = SubscribeOptions {
            sounds,
            track_filter: Some(Remote::why_unsupported(url)),
            ..SubscribeOptions::new(Form::Frames(Some(Codec::Mp3)))
        };
        match self.0.media.subscribe(self.0.grant.play(job.stream.clone()), options).await {
            Err(CloseReason::Ended(Ending::Over)) => Ok(None),
            subscribed => subscribed.map(Some).map_err(|reason| reason.to_string()),
        }
    }

    async fn await_stream(&self, job: &Job) -> Result<Subscriber, String> {
        let mut source = self.0.media.watch_source(&self.0.grant.play(job.stream.clone()));
        loop {
            match self.subscribe(job).await? {
                Some(subscriber) => return Ok(subscriber),
                None => source.wait().await,
            }
        }
    }
}
