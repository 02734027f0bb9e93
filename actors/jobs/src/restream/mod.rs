//! Pushes a stream to other servers, as it is. Each destination is a job, and reads the stream as one more viewer.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, timeout, timeout_at};
use weir_core::{
    CloseReason, Subscriber,
    feed::Form,
    ledger::Meter,
    subscriber::{Event, SubscribeOptions},
};
use weir_media::{Codec, Timeline, TrackAssembler, Tracks};
use weir_protocol::{StreamId, auth::Action, ownership::Ending, rules::Policy};

use crate::{
    remote::{self, Remote},
    scheduler::{Job, JobEnv, JobKind},
};

/// For an RTMP server to accept the publish.
const START_TIMEOUT: Duration = Duration::from_secs(10);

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
        tokio::select! {
            _ = job.stopped() => Ok(()),
            outcome = self.push(job) => outcome,
        }
    }
}

impl Restream {
    async fn push(&self, job: &Job) -> Result<(), String> {
        let Some(mut subscriber) = self.subscribe(job).await? else { return Ok(()) };
        job.set_state("connecting");
        let mut destination = Destination::connect(&job.spec).await?;
        let meter = self.0.node.ledger.meter(&job.stream, self.name());
        loop {
            job.set_state("connected");
            destination.send(subscriber, &meter).await?;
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
        let options = SubscribeOptions {
            track_filter: Some(Remote::why_unsupported(&job.spec)),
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

struct Destination {
    remote: Remote,
    /// One clock for all of the stream's sources.
    timeline: Timeline,
}

impl Destination {
    async fn connect(url: &str) -> Result<Self, String> {
        let mut remote = Remote::connect(url, Action::Publish).await?;
        let deadline = Instant::now() + START_TIMEOUT;
        while !remote.has_started() {
            let exchanged = timeout_at(deadline, remote.exchange(&mut TrackAssembler::default())).await;
            exchanged.map_err(|_| "the server did not accept the publish in time")??;
        }
        // Sound may lie a little before the first picture, and RTMP has no negative times.
        Ok(Self { remote, timeline: Timeline::continuing(Some(weir_media::SECOND)) })
    }

    /// Returns when the stream has ended.
    async fn send(&mut self, mut subscriber: Subscriber, meter: &Meter) -> Result<(), String> {
        let mut announced: Option<Tracks> = None;
        self.timeline.restart(None);
        loop {
            let mut unwanted = TrackAssembler::default();
            let is_ready = self.remote.is_ready();
            let event = tokio::select! {
                biased;
                exchanged = self.remote.exchange(&mut unwanted) => {
                    exchanged?;
                    continue;
                }
                event = subscriber.next(), if is_ready => event,
            };
            match event {
                Ok(Event::Tracks(tracks, _)) => announced = Some(tracks),
                Ok(Event::Item(item)) => {
                    let Some(sample) = item.sample().and_then(|sample| self.timeline.place(sample.clone())) else {
                        continue;
                    };
                    announced.take().iter().for_each(|tracks| self.remote.describe(tracks, sample.frame.dts));
                    meter.count_sent(self.remote.write(&sample));
                }
                Ok(_) => {}
                Err(CloseReason::Ended(_)) => return Ok(()),
                Err(reason) => return Err(reason.to_string()),
            }
        }
    }

    /// Keeps the connection alive, and returns why it broke.
    async fn idle(&mut self) -> String {
        loop {
            if let Err(error) = self.remote.exchange(&mut TrackAssembler::default()).await {
                return error;
            }
        }
    }
}
