//! One connection that a stream is pushed through.

use std::{collections::VecDeque, time::Duration};

use tokio::time::{Instant, timeout_at};
use weir_core::{CloseReason, Subscriber, ledger::Meter, subscriber::Event};
use weir_media::{Kind, Micros, SECOND, Sample, SilentTrack, Timeline, TrackAssembler, Tracks};
use weir_protocol::{auth::Action, rtmp::Rates};

use crate::{
    remote::{self, Remote},
    scheduler::Job,
};

/// For an RTMP server to accept the publish.
const START_TIMEOUT: Duration = Duration::from_secs(10);
/// RTMP begins with the stream's rates, so this much is read ahead to measure them.
const MEASURED: Micros = SECOND;
const MEASURING_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_MEASURED_EVENTS: usize = 512;
/// Times in whole milliseconds make a measured frame rate a little off these.
const USUAL_FRAME_RATES: [f64; 3] = [23.976, 29.97, 59.94];

type Read = Result<Event, CloseReason>;

pub(super) struct Destination {
    remote: Remote,
    is_rtmp: bool,
    /// One clock for all of the stream's sources.
    timeline: Timeline,
    silence: Option<SilentTrack>,
}

impl Destination {
    pub async fn connect(job: &Job, url: &str) -> Result<Self, String> {
        let mut remote = Remote::connect_or_listen(url, Action::Publish, |error| job.set_error(error)).await?;
        let deadline = Instant::now() + START_TIMEOUT;
        while !remote.has_started() {
            let exchanged = timeout_at(deadline, remote.exchange(&mut TrackAssembler::default())).await;
            exchanged.map_err(|_| "the server did not accept the publish in time")??;
        }
        // Sound may lie a little before the first picture, and RTMP has no negative times.
        let timeline = Timeline::continuing(Some(SECOND));
        Ok(Self { remote, is_rtmp: remote::is_rtmp(url), timeline, silence: None })
    }

    /// Returns when the stream has ended.
    pub async fn send(
        &mut self,
        mut subscriber: Subscriber,
        meter: &Meter,
        may_add_silence: impl Fn() -> bool,
    ) -> Result<(), String> {
        let mut ahead = if self.is_rtmp { read_ahead(&mut subscriber).await } else { VecDeque::new() };
        let frame_rate = frame_rate(&ahead);
        let mut tracks = Tracks::default();
        let mut is_described = false;
        self.timeline.restart(None);
        loop {
            let mut unwanted = TrackAssembler::default();
            let is_ready = self.remote.is_ready();
            let next = async {
                match ahead.pop_front() {
                    Some(event) => event,
                    None => subscriber.next().await,
                }
            };
            let event = tokio::select! {
                biased;
                exchanged = self.remote.exchange(&mut unwanted) => {
                    exchanged?;
                    continue;
                }
                event = next, if is_ready => event,
            };
            let sample = match event {
                Ok(Event::Tracks(announced, _)) => {
                    (tracks, is_described) = (announced, false);
                    None
                }
                Ok(Event::Item(item)) => item.sample().and_then(|sample| self.timeline.place(sample.clone())),
                Ok(_) => None,
                Err(CloseReason::Ended(_)) => return Ok(()),
                Err(reason) => return Err(reason.to_string()),
            };
            let Some(sample) = sample else { continue };
            let time = sample.frame.dts;
            if sample.frame.is_key || !is_described {
                // YouTube takes no stream without sound.
                let adds_silence = self.is_rtmp && tracks.first(Kind::Audio).is_none() && may_add_silence();
                if adds_silence != self.silence.is_some() {
                    self.silence = adds_silence.then(|| SilentTrack::starting_at(time));
                    is_described = false;
                }
            }
            if !std::mem::replace(&mut is_described, true) {
                let sent = self.silence.as_ref().map_or(tracks.clone(), |silence| silence.added_to(&tracks));
                self.remote.describe(&sent, &Rates { frames: frame_rate, bits: subscriber.bitrates() }, time);
            }
            while let Some(silent) = self.silence.as_mut().and_then(|silence| silence.next_until(time)) {
                meter.count_sent(self.remote.write(&silent));
            }
            meter.count_sent(self.remote.write(&sample));
        }
    }

    /// Keeps the connection alive, and returns why it broke.
    pub async fn idle(&mut self) -> String {
        loop {
            if let Err(error) = self.remote.exchange(&mut TrackAssembler::default()).await {
                return error;
            }
        }
    }

    pub async fn finish(self) {
        self.remote.finish().await;
    }
}

async fn read_ahead(subscriber: &mut Subscriber) -> VecDeque<Read> {
    let deadline = Instant::now() + MEASURING_TIMEOUT;
    let mut events = VecDeque::new();
    let mut first = None;
    while let Ok(event) = timeout_at(deadline, subscriber.next()).await {
        let time = sample_of(&event).map(|sample| sample.frame.dts);
        let is_last = event.is_err() || time.is_some_and(|time| time - *first.get_or_insert(time) > MEASURED);
        events.push_back(event);
        if is_last || events.len() >= MAX_MEASURED_EVENTS {
            break;
        }
    }
    events
}

fn sample_of(event: &Read) -> Option<&Sample> {
    if let Ok(Event::Item(item)) = event { item.sample() } else { None }
}

fn frame_rate(events: &VecDeque<Read>) -> Option<f64> {
    let pictures = events.iter().filter_map(sample_of).filter(|sample| sample.track().kind() == Kind::Video);
    let times: Vec<_> = pictures.map(|sample| sample.frame.dts).collect();
    let span = Some(times.last()? - times.first()?).filter(|span| *span > 0)?;
    let rate = (times.len() - 1) as f64 * SECOND as f64 / span as f64;
    let distance = |usual: &f64| (usual - rate).abs();
    let nearest =
        USUAL_FRAME_RATES.into_iter().chain([rate.round()]).min_by(|a, b| distance(a).total_cmp(&distance(b)));
    nearest.filter(|nearest| distance(nearest) < rate / 500.0).or(Some((rate * 100.0).round() / 100.0))
}
