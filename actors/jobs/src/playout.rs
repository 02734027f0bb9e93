//! Plays media that is there ahead of its time, such as a file, as if it were live.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use weir_core::{
    CloseReason, Subscriber,
    feed::Form,
    subscriber::{Event, SubscribeOptions},
};
use weir_media::{Micros, Sample, Timeline};
use weir_protocol::{StreamId, ownership::Ending};

use crate::scheduler::JobEnv;

/// Media that is later than this is not caught up with.
const MAX_LATENESS: Duration = Duration::from_secs(1);

/// Puts frames on one clock, and holds each until it is due.
#[derive(Default)]
pub(crate) struct Pacer {
    timeline: Timeline,
    /// A moment, and the time of the frame that is due then.
    origin: Option<(Instant, Micros)>,
    held: Option<(Instant, Sample)>,
}

impl Pacer {
    /// The next frame follows on the last, whatever its time says.
    pub fn restart(&mut self) {
        self.timeline.restart(None);
    }

    pub fn push(&mut self, sample: Sample) {
        let Some(sample) = self.timeline.place(sample) else { return };
        let now = Instant::now();
        let (start, first) = *self.origin.get_or_insert((now, sample.frame.dts));
        let due = start + Duration::from_micros((sample.frame.dts - first).max(0) as u64);
        if due + MAX_LATENESS < now && sample.frame.dts > first {
            self.origin = Some((now, sample.frame.dts));
        }
        self.held = Some((due, sample));
    }

    /// `None` if it needs another frame. Safe to cancel.
    pub async fn next(&mut self) -> Option<Sample> {
        sleep_until(self.held.as_ref()?.0).await;
        self.held.take().map(|(_, sample)| sample)
    }
}

/// A stored file, over and over.
pub(crate) struct FileLoop {
    file: Subscriber,
    pacer: Pacer,
    /// Since it last began.
    has_frames: bool,
}

impl FileLoop {
    pub async fn open(env: &JobEnv, name: StreamId) -> Result<Self, String> {
        let options = SubscribeOptions { only_file: true, ..SubscribeOptions::new(Form::Frames(None)) };
        match env.media.subscribe(env.grant.play(name), options).await {
            Ok(file) => Ok(Self { file, pacer: Pacer::default(), has_frames: false }),
            Err(CloseReason::Ended(Ending::Over)) => Err("there is no such file".into()),
            Err(reason) => Err(reason.to_string()),
        }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Sample, String> {
        loop {
            if let Some(sample) = self.pacer.next().await {
                self.has_frames = true;
                return Ok(sample);
            }
            match self.file.next().await.map_err(|reason| reason.to_string())? {
                Event::Item(item) => item.sample().into_iter().for_each(|sample| self.pacer.push(sample.clone())),
                Event::EndOfFile if !std::mem::take(&mut self.has_frames) => return Err("the file is empty".into()),
                Event::EndOfFile => {
                    self.file.seek(None, 0);
                    self.pacer.restart();
                }
                _ => {}
            }
        }
    }
}
