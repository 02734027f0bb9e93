//! A stream's frames, for a job that decodes them.

use std::time::Duration;

use tokio::time::timeout;
use weir_core::{
    CloseReason, Media, Subscriber,
    feed::{Form, Start},
    grant::PlayGrant,
    subscriber::{Event, SubscribeOptions},
};
use weir_media::{Kind, Micros, Sample};
use weir_protocol::{Epoch, Shape};

const CATCH_UP_CHECK: Duration = Duration::from_millis(100);

/// It begins at the newest keyframe.
pub(crate) struct Frames {
    subscriber: Subscriber,
    has_sought: bool,
    /// The video track, if any, while the window is passed over.
    unsought: Option<Option<u8>>,
    epoch: Option<Epoch>,
    /// Whether the source sends fragments, each of many frames at once.
    pub comes_in_bursts: bool,
}

pub(crate) enum Input {
    Frame(Sample),
    /// The frames that follow are of another publish, or of the first.
    Publish,
    End,
}

impl Frames {
    /// `None` if the stream is not live.
    pub async fn open(media: &Media, grant: PlayGrant) -> Result<Option<Self>, CloseReason> {
        let options = SubscribeOptions { start: Start::WINDOW, ..SubscribeOptions::new(Form::Frames(None)) };
        match media.subscribe(grant, options).await {
            Ok(subscriber) => {
                Ok(Some(Self { subscriber, has_sought: false, unsought: None, epoch: None, comes_in_bursts: false }))
            }
            Err(CloseReason::Ended(_)) => Ok(None),
            Err(reason) => Err(reason),
        }
    }

    pub fn is_caught_up(&self) -> bool {
        self.subscriber.is_caught_up()
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Input, CloseReason> {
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
            let Ok(event) = event else { continue };
            let item = match event {
                Ok(Event::Item(item)) => item,
                Ok(_) => continue,
                Err(CloseReason::Ended(_)) => return Ok(Input::End),
                Err(reason) => return Err(reason),
            };
            let Some(sample) = item.sample() else { continue };
            self.comes_in_bursts = item.origin == Shape::Fragments;
            if !self.has_sought {
                self.unsought = Some(sample.tracks.first(Kind::Video).map(|video| video.id));
                tokio::task::consume_budget().await;
            } else if self.epoch.replace(item.position.epoch) == Some(item.position.epoch) {
                return Ok(Input::Frame(sample.clone()));
            } else {
                self.subscriber.put_back(item);
                return Ok(Input::Publish);
            }
        }
    }
}
