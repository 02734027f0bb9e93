//! The streams and files that can stand in, and which of them to use.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use weir_core::{
    Subscriber,
    feed::Form,
    stream::BackupState,
    subscriber::{Event, SubscribeOptions},
};
use weir_media::{Sample, Sounds};
use weir_protocol::{StreamId, rules::names_file};

use super::{prospects::Prospects, silence::SilenceWatch};
use crate::{playout::FilePlayout, scheduler::JobEnv};

/// Viewers wait meanwhile, so a stream that takes longer is passed over for now.
const OPEN_TIMEOUT: Duration = Duration::from_millis(800);
/// A stream that is pulled on demand has this long to start while a later backup is on air.
const SLOW_OPEN_TIMEOUT: Duration = Duration::from_secs(20);
const RECHECK: Duration = Duration::from_secs(1);

enum Media {
    Live(Box<Subscriber>, Box<JobEnv>),
    File(Box<FilePlayout>),
}

/// It starts at a keyframe.
pub(super) struct StandIn {
    pub name: StreamId,
    media: Media,
    first: Option<Sample>,
    opened: Instant,
}

/// One that is slow to open counts, so that the stream's own source is not kept waiting.
pub(crate) async fn is_any_available(env: &JobEnv, stream: &StreamId) -> bool {
    env.streams.backups().state(stream) == BackupState::OnAir
        || !matches!(timeout(2 * OPEN_TIMEOUT, StandIn::first_available(env, stream)).await, Ok(Err(_)))
}

impl StandIn {
    pub async fn first_available(env: &JobEnv, stream: &StreamId) -> Result<Self, String> {
        let names = env.node.rules.current().backups(stream);
        let mut reasons = Vec::new();
        for (index, name) in names.iter().enumerate() {
            let limit = if index + 1 < names.len() { OPEN_TIMEOUT } else { SLOW_OPEN_TIMEOUT };
            match Self::open(env, name, limit).await {
                Ok(stand_in) => return Ok(stand_in),
                Err(reason) => reasons.push(format!("{:?}: {reason}", name.as_str())),
            }
        }
        Err(format!("no backup is available ({})", reasons.join("; ")))
    }

    /// Returns when one that comes before `current` has been steady, or any other if that is no longer listed.
    pub async fn better_than(env: &JobEnv, stream: &StreamId, current: StreamId) -> Self {
        sleep(RECHECK).await;
        let mut prospects = Prospects::new(env, stream, Some(current.clone()));
        loop {
            for name in env.node.rules.current().backups(stream).iter().take_while(|name| **name != current) {
                if let Ok(steady) = Self::open_steady(env, name).await {
                    return steady;
                }
            }
            prospects.changed().await;
        }
    }

    async fn open_steady(env: &JobEnv, name: &StreamId) -> Result<Self, String> {
        let mut candidate = Self::open(env, name, SLOW_OPEN_TIMEOUT).await?;
        let steady_at = Instant::now() + env.node.settings.backup_steady;
        while matches!(candidate.media, Media::Live(..)) {
            let sample = candidate.next().await?;
            if sample.is_entry() && Instant::now() >= steady_at {
                candidate.first = Some(sample);
                break;
            }
        }
        Ok(candidate)
    }

    /// A name is a live stream's if there is one, and otherwise a file's.
    async fn open(env: &JobEnv, name: &StreamId, limit: Duration) -> Result<Self, String> {
        match timeout(limit, Self::open_live(env, name)).await {
            Ok(Some(live)) => Ok(live),
            _ => {
                let file =
                    FilePlayout::open(env, name.clone()).await.map_err(|why| format!("it is not live, and {why}"))?;
                Self::begin(name, Media::File(file.into())).await
            }
        }
    }

    async fn open_live(env: &JobEnv, name: &StreamId) -> Option<Self> {
        if names_file(name) {
            return None;
        }
        let options = SubscribeOptions {
            track_filter: Some(|_| None),
            sounds: Sounds::All,
            ..SubscribeOptions::new(Form::Frames(None))
        };
        let subscriber = env.media.subscribe(env.grant.watch(name.clone()), options).await.ok()?.into();
        // A stream whose own source is silent still has frames in its buffer.
        if SilenceWatch::since(env, name, Instant::now()).is_silent() {
            return None;
        }
        Self::begin(name, Media::Live(subscriber, env.clone().into())).await.ok()
    }

    async fn begin(name: &StreamId, media: Media) -> Result<Self, String> {
        let mut stand_in = Self { name: name.clone(), media, first: None, opened: Instant::now() };
        stand_in.first = Some(stand_in.next().await?);
        Ok(stand_in)
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Sample, String> {
        match (self.first.take(), &mut self.media) {
            (Some(first), _) => Ok(first),
            (None, Media::File(file)) => file.next().await?.ok_or("the file is over".into()),
            (None, Media::Live(subscriber, env)) => loop {
                let event = tokio::select! {
                    biased;
                    event = subscriber.next() => event.map_err(|reason| reason.to_string())?,
                    () = sleep(RECHECK / 4) => {
                        if SilenceWatch::since(env, &self.name, self.opened).is_silent() {
                            return Err("it is silent".into());
                        }
                        continue;
                    }
                };
                if let Event::Item(item) = event
                    && let Some(sample) = item.sample()
                {
                    return Ok(sample.clone());
                }
            },
        }
    }
}
