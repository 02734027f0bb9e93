//! The job that records a stream, or keeps it for rewinding.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep, timeout};
use weir_core::{
    CloseReason, Subscriber,
    feed::{Form, Start},
    subscriber::{Event, SubscribeOptions},
};
use weir_media::{Codec, Kind, Micros, Sample};
use weir_protocol::{
    StreamId,
    ownership::Ending,
    recordings::{Cutter, Purpose},
    rules::Policy,
};

use super::{reader::Recordings, recorder::Recorder};
use crate::scheduler::{Job, JobEnv, JobKind, Stop};

/// The feed is read in batches, since being woken for each frame would cost more than the writing.
const READ_EVERY: Duration = Duration::from_millis(200);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A job that was taken over waits this long for the stream before it calls the recording finished.
const LEAST_WAIT: Duration = Duration::from_secs(3);

pub struct Record {
    pub env: JobEnv,
    pub recordings: Arc<Recordings>,
}

/// Why the job has stopped reading.
enum Interruption {
    Stopped(Stop),
    Closed(CloseReason),
    /// The audio is to be converted from now on.
    AudioChanged,
}

#[async_trait(?Send)]
impl JobKind for Record {
    fn name(&self) -> &'static str {
        "record"
    }

    fn specs(&self, _: &StreamId, policy: &Policy) -> Vec<String> {
        let recording = (policy.record == Some(true)).then_some(Purpose::Recording);
        // A recording serves for rewinding too, unless it is refused.
        let is_recorded = recording.is_some() && self.env.store.may_record().is_ok();
        let rewind = policy.rewind().filter(|_| !is_recorded).map(|_| Purpose::Rewind);
        recording.into_iter().chain(rewind).map(|purpose| purpose.folder().into()).collect()
    }

    fn target(&self, spec: &str) -> Option<String> {
        Some(spec.into())
    }

    /// A publish that must not be kept is a break in the show.
    fn outlasts_terms(&self) -> bool {
        true
    }

    async fn run(&self, job: &Job) -> Result<(), String> {
        if job.spec == Purpose::Recording.folder() {
            self.env.store.may_record()?;
        }
        let media = &self.env.media;
        let grant = self.env.grant.play(job.stream.clone());
        let subscribe = |audio| {
            media.subscribe(
                grant.clone(),
                SubscribeOptions {
                    start: Start::WINDOW,
                    takes_batches: true,
                    ..SubscribeOptions::new(Form::Frames(audio))
                },
            )
        };
        let mut audio = None;
        let mut source = media.watch_source(&grant);
        // Before storage is asked, since a short stream may be over by then.
        let mut subscribed = subscribe(audio).await;
        let mut recorder = Recorder::resume(&self.env, &self.recordings, job).await;
        let began = Instant::now();
        loop {
            let mut interruption = match subscribed {
                Ok(subscriber) => self.read(job, subscriber, &mut recorder, &mut audio, began).await,
                Err(reason) => Interruption::Closed(reason),
            };
            if let Interruption::Closed(CloseReason::Ended(ending)) = interruption {
                let Some(rest) = recorder.rest_of_break() else { return Ok(()) };
                let rest = rest.max(LEAST_WAIT.saturating_sub(began.elapsed()));
                tokio::select! {
                    stop = job.stopped() => interruption = Interruption::Stopped(stop),
                    () = sleep(RETRY_AFTER), if ending == Ending::Unreachable => {}
                    () = sleep(rest) => interruption = Interruption::Stopped(Stop::Unwanted),
                    () = source.wait() => {}
                }
            }
            match interruption {
                Interruption::Stopped(Stop::Unwanted) => {
                    recorder.finish().await;
                    return Ok(());
                }
                Interruption::Stopped(Stop::Moving) => {
                    recorder.hand_over().await;
                    return Ok(());
                }
                Interruption::AudioChanged | Interruption::Closed(CloseReason::Ended(_)) => {}
                Interruption::Closed(reason) => {
                    recorder.hand_over().await;
                    return Err(reason.to_string());
                }
            }
            subscribed = subscribe(audio).await;
        }
    }
}

impl Record {
    async fn read(
        &self,
        job: &Job,
        mut subscriber: Subscriber,
        recorder: &mut Recorder<'_>,
        audio: &mut Option<Codec>,
        began: Instant,
    ) -> Interruption {
        let mut cutter = Cutter::default();
        let mut stop = None;
        // The last item's epoch, and whether that source's media may be kept.
        let mut source = None;
        let interruption = 'reading: loop {
            let mut has_read = false;
            while let Some(event) = subscriber.next().now_or_never() {
                let item = match event {
                    Ok(Event::Item(item)) => item,
                    Ok(Event::Gap(_)) => {
                        recorder.take(cutter.close()).await;
                        // A viewer would go on at the live edge, but all that the window still has is wanted.
                        subscriber.seek(None, Micros::MIN);
                        continue;
                    }
                    Ok(_) => continue,
                    Err(reason) => break 'reading Interruption::Closed(reason),
                };
                let epoch = item.position.epoch;
                source.take_if(|(known, _)| *known != epoch);
                let (_, may_keep) = *source.get_or_insert_with(|| (epoch, !subscriber.forbids_recording(epoch)));
                let Some(sample) = item.sample().filter(|_| may_keep) else { continue };
                if !std::mem::replace(&mut has_read, true)
                    && audio.is_none()
                    && self.needs_aac(sample, recorder.policy())
                {
                    *audio = Some(Codec::Aac);
                    return Interruption::AudioChanged;
                }
                if let Some(closed) = cutter.push(sample, item.position, item.stamp, item.origin) {
                    recorder.take(Some(closed)).await;
                }
                recorder.note_frame();
            }
            if subscriber.is_caught_up() {
                recorder.catch_up().await;
            }
            if !has_read && recorder.rest_of_break() == Some(Duration::ZERO) && began.elapsed() >= LEAST_WAIT {
                recorder.take(cutter.close()).await;
                recorder.finish().await;
            }
            if let Some(stop) = stop {
                break Interruption::Stopped(stop);
            }
            stop = timeout(READ_EVERY, job.stopped()).await.ok();
            if stop.is_some() {
                // The last frames are still in the converter.
                sleep(READ_EVERY).await;
            }
        };
        recorder.take(cutter.close()).await;
        recorder.catch_up().await;
        interruption
    }

    /// No player takes G.711 or PCM in a file, and classic HLS is rewound in AAC.
    fn needs_aac(&self, sample: &Sample, policy: &Policy) -> bool {
        let is_unfit = |codec: Codec| codec.is_pcm() || policy.rewind().is_some() && codec != Codec::Aac;
        self.env.node.ffmpeg.is_some() && sample.tracks.first(Kind::Audio).is_some_and(|track| is_unfit(track.codec))
    }
}
