//! Plays media that is there ahead of its time, such as a file, as if it were live.

use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep, sleep_until};
use weir_core::{
    CloseReason, Subscriber, clock,
    feed::Form,
    subscriber::{Event, SubscribeOptions},
};
use weir_media::{Kind, MILLISECOND, Micros, SECOND, Sample, Timeline};
use weir_protocol::{StreamId, ownership::Ending};

use crate::scheduler::JobEnv;

/// Media that is later than this sets a new pace.
const MAX_LATENESS: Duration = Duration::from_secs(1);
/// A file that falls this far behind its clock, as on a machine that has slept, skips to where it should be.
const MAX_FILE_LATENESS: Micros = 60 * SECOND;
const SHORTEST_FILE: Micros = 10 * MILLISECOND;

/// Puts frames on one clock, and holds each until it is due.
#[derive(Default)]
pub(crate) struct Pacer {
    timeline: Timeline,
    /// A moment, and the time of the frame that is due then.
    origin: Option<(Instant, Micros)>,
    held: Option<(Instant, Sample)>,
}

impl Pacer {
    /// With `catches_up`, frames that are late go out at once until they are on time again.
    pub fn push(&mut self, sample: Sample, catches_up: bool) {
        let Some(sample) = self.timeline.place(sample) else { return };
        let now = Instant::now();
        let (start, first) = *self.origin.get_or_insert((now, sample.frame.dts));
        let due = start + Duration::from_micros((sample.frame.dts - first).max(0) as u64);
        if !catches_up && due + MAX_LATENESS < now && sample.frame.dts > first {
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

/// A stored file that plays by the cluster's clock, so that every node finds the same place in it.
pub(crate) struct FilePlayout {
    file: Subscriber,
    length: Micros,
    loops: bool,
    /// When the file's present turn began, since 1970.
    turn_began: Micros,
    /// Added to the file's times, so that they go on from turn to turn.
    shift: Micros,
    sought_at: Micros,
    held: Option<Sample>,
}

impl FilePlayout {
    /// It begins now, and loops.
    pub async fn open(env: &JobEnv, name: StreamId) -> Result<Self, String> {
        let options = SubscribeOptions { only_file: true, ..SubscribeOptions::new(Form::Frames(None)) };
        let mut file = match env.media.subscribe(env.grant.play(name), options).await {
            Err(CloseReason::Ended(Ending::Over)) => return Err("there is no such file".into()),
            subscribed => subscribed.map_err(|reason| reason.to_string())?,
        };
        file.seek(None, file.window().end);
        let mut end = None;
        while let Some(sample) = read(&mut file).await? {
            if sample.track().kind() != Kind::Meta {
                end = end.max(Some(sample.frame.dts + sample.frame.duration));
            }
        }
        let length = end.ok_or("the file is empty")?.max(SHORTEST_FILE);
        file.seek(None, 0);
        Ok(Self { file, length, loops: true, turn_began: now(), shift: 0, sought_at: now(), held: None })
    }

    /// Goes to the keyframe before the place that the file has reached if it began at `start`.
    pub fn begun_at(mut self, start: SystemTime, loops: bool) -> Self {
        self.turn_began = start.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as Micros;
        self.loops = loops;
        self.seek_to_clock();
        self
    }

    /// `None` once a file that does not loop is over. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Sample>, String> {
        loop {
            if !self.loops && self.sought_at >= self.turn_began + self.length {
                return Ok(None);
            }
            let Some(sample) = &self.held else {
                self.held = read(&mut self.file).await?;
                match self.held {
                    Some(_) => {}
                    None if self.loops => {
                        self.turn_began += self.length;
                        self.shift += self.length;
                        self.file.seek(None, 0);
                    }
                    None => return Ok(None),
                }
                continue;
            };
            let due = self.turn_began + sample.frame.dts;
            match due.max(self.sought_at) - now() {
                // The cluster's time may be set meanwhile.
                wait @ 1.. => sleep(Duration::from_micros(wait.min(SECOND) as u64)).await,
                early if -early > MAX_FILE_LATENESS => self.seek_to_clock(),
                _ => break,
            }
        }
        Ok(self.held.take().map(|mut sample| {
            sample.frame.dts += self.shift;
            sample
        }))
    }

    fn seek_to_clock(&mut self) {
        self.sought_at = now();
        if self.loops {
            self.turn_began += (self.sought_at - self.turn_began).max(0) / self.length * self.length;
        }
        self.held = None;
        self.file.seek(None, self.sought_at - self.turn_began);
    }
}

fn now() -> Micros {
    clock::now().unix_micros as Micros
}

/// `None` at the end. Safe to cancel.
async fn read(file: &mut Subscriber) -> Result<Option<Sample>, String> {
    loop {
        match file.next().await.map_err(|reason| reason.to_string())? {
            Event::Item(item) if item.sample().is_some() => return Ok(item.sample().cloned()),
            Event::EndOfFile => return Ok(None),
            _ => {}
        }
    }
}
