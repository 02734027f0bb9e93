//! A stream's frames, for a job that decodes them.

use std::time::Duration;

use tokio::time::timeout;
use weir_core::{
    CloseReason, Media, Subscriber, clock,
    feed::{Form, Item, Start},
    grant::PlayGrant,
    subscriber::{Event, SubscribeOptions},
};
use weir_media::{Kind, Micros, Sample};
use weir_protocol::{Epoch, Shape, control::Reading};

const CATCH_UP_CHECK: Duration = Duration::from_millis(100);
/// A publish this young was the reason for its job, and is read from its start.
const NEW_PUBLISH: Duration = Duration::from_secs(5);

/// It begins at the newest keyframe.
pub(crate) struct Frames {
    subscriber: Subscriber,
    takes_start: bool,
    has_sought: bool,
    /// The video track, if any, while the window is passed over.
    unsought: Option<Option<u8>>,
    /// The last frame's epoch, and whether that source's terms forbid keeping it.
    source: Option<(Epoch, bool)>,
}

/// A frame, and what a job must know about it.
pub(crate) struct Input {
    pub sample: Sample,
    /// It is the first that is read of its source.
    pub is_first: bool,
    /// Nothing that the stream had before the job began follows it.
    pub is_caught_up: bool,
    /// Its source sends fragments, each of many frames at once.
    pub comes_in_bursts: bool,
    pub is_unrecorded: bool,
}

impl Frames {
    /// `None` if the stream is not live.
    pub async fn open(media: &Media, grant: PlayGrant) -> Result<Option<Self>, CloseReason> {
        let options = SubscribeOptions { start: Start::WINDOW, ..SubscribeOptions::new(Form::Frames(None)) };
        match media.subscribe(grant, options).await {
            Ok(subscriber) => {
                Ok(Some(Self { subscriber, takes_start: false, has_sought: false, unsought: None, source: None }))
            }
            Err(CloseReason::Ended(_)) => Ok(None),
            Err(reason) => Err(reason),
        }
    }

    /// For an encoder. A publish's job is placed before the publish is accepted, so that is waited for.
    pub async fn of(media: &Media, grant: PlayGrant, reading: &Reading) -> Result<Option<Self>, CloseReason> {
        let Some(publish) = &reading.publish else { return Self::open(media, grant).await };
        let grant = grant.for_publish(publish.clone());
        let mut source = media.watch_source(&grant);
        loop {
            match Self::open(media, grant.clone()).await? {
                Some(frames) => return Ok(Some(Self { takes_start: reading.takes_start, ..frames })),
                None => source.wait().await,
            }
        }
    }

    /// `None` at the end. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Input>, CloseReason> {
        loop {
            // A relay or a converter fills first, and only then is the newest keyframe known.
            if let Some(video) = self.unsought.take_if(|_| self.subscriber.is_caught_up()) {
                self.subscriber.seek(video, Micros::MAX);
                self.has_sought = true;
            }
            let event = match self.unsought {
                Some(_) => timeout(CATCH_UP_CHECK, self.subscriber.next()).await,
                None => Ok(self.subscriber.next().await),
            };
            let item = match event {
                Ok(Ok(Event::Item(item))) => item,
                Ok(Ok(_)) | Err(_) => continue,
                Ok(Err(CloseReason::Ended(_))) => return Ok(None),
                Ok(Err(reason)) => return Err(reason),
            };
            let Some(sample) = item.sample() else { continue };
            if std::mem::take(&mut self.takes_start) {
                let age = Duration::from_micros(clock::now().unix_micros.saturating_sub(item.position.epoch.micros));
                self.has_sought = age < NEW_PUBLISH;
            }
            if self.has_sought {
                return Ok(Some(self.input(&item, sample.clone())));
            }
            self.unsought = Some(sample.tracks.first(Kind::Video).map(|video| video.id));
            tokio::task::consume_budget().await;
        }
    }

    fn input(&mut self, item: &Item, sample: Sample) -> Input {
        let epoch = item.position.epoch;
        let known = self.source.filter(|(known, _)| *known == epoch);
        let source = known.unwrap_or_else(|| (epoch, self.subscriber.forbids_recording(epoch)));
        self.source = Some(source);
        Input {
            sample,
            is_first: known.is_none(),
            is_caught_up: self.subscriber.is_caught_up(),
            comes_in_bursts: item.origin == Shape::Fragments,
            is_unrecorded: source.1,
        }
    }
}
