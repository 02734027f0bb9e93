//! The job that encodes a stream's renditions, and publishes them as the tracks of its ladder.

use std::time::Duration;

use async_trait::async_trait;
use tokio::{sync::mpsc, time::timeout};
use weir_core::Publisher;
use weir_media::{Kind, Sample, Tracks, matroska};
use weir_protocol::{
    Payload, StreamId,
    control::{Failure, Profile},
    rules::Policy,
};

use crate::{
    encoder::{
        Slots,
        ladder::Ladder,
        plan::{Plan, Probe, measure},
        slots::Slot,
        transcode::Transcoder,
    },
    scheduler::{Frames, Input, Job, JobEnv, JobKind, Stop},
};

/// For what ffmpeg still holds when the source has ended.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Renditions {
    pub env: JobEnv,
    pub slots: Slots,
}

/// Encodes one source, for as long as its tracks stay the same.
struct Run {
    tracks: Tracks,
    carried: Tracks,
    ladder: Ladder,
    made: mpsc::Receiver<Sample>,
    /// Unset if the source is the only rendition.
    transcoder: Option<Transcoder>,
}

/// A ladder's source. It is opened with the first frame.
struct Output<'a> {
    env: &'a JobEnv,
    stream: StreamId,
    publisher: Option<Publisher>,
}

fn reason(failure: Failure) -> String {
    failure.message
}

#[async_trait(?Send)]
impl JobKind for Renditions {
    fn name(&self) -> &'static str {
        "renditions"
    }

    fn specs(&self, _: &StreamId, policy: &Policy) -> Vec<String> {
        policy.renditions.iter().filter(|_| policy.has_renditions()).cloned().collect()
    }

    fn target(&self, spec: &str) -> Option<String> {
        Some(spec.into())
    }

    fn has_room(&self) -> bool {
        self.env.node.ffmpeg.is_some() && self.slots.has_room()
    }

    async fn run(&self, job: &Job) -> Result<(), String> {
        let JobEnv { media, grant, .. } = &self.env;
        let mut slot = Slot::of(&self.slots);
        slot.take().map_err(reason)?;
        let opened = Frames::open(media, grant.play(job.stream.clone())).await;
        let Some(mut frames) = opened.map_err(|reason| reason.to_string())? else { return Ok(()) };
        let stream = job.stream.ladder().ok_or("the stream's name is too long for renditions")?;
        let mut output = Output { env: &self.env, stream, publisher: None };
        let profile = Profile::parse(&job.spec, "", "");
        let mut probe = Probe::default();
        let mut run = None::<Run>;
        loop {
            let transcoder = run.as_mut().and_then(|run| run.transcoder.as_mut());
            let input = tokio::select! {
                biased;
                stop = job.stopped() => {
                    // Viewers wait for the next owner, or for the job with the rule's new sizes.
                    let goes_on = stop == Stop::Moving || media.policy(&job.stream).has_renditions();
                    output.publisher.filter(|_| !goes_on).into_iter().for_each(Publisher::finish);
                    return Ok(());
                }
                Some(made) = async { Some(transcoder?.next().await) } => {
                    let sample = made.map_err(reason)?.ok_or("ffmpeg ended before its source")?;
                    run.iter_mut().for_each(|run| run.ladder.take_transcoded(&sample));
                    None
                }
                input = frames.next() => Some(input.map_err(|reason| reason.to_string())?),
            };
            match input {
                Some(Input::Frame(sample)) => match &mut run {
                    Some(current) if current.tracks.has_same_media(&sample.tracks) => current.feed(&sample)?,
                    _ => {
                        output.flush(run.take()).await?;
                        if probe.samples.first().is_some_and(|first| !first.tracks.has_same_media(&sample.tracks)) {
                            probe = Probe::default();
                        }
                        if (sample.is_entry() || !probe.samples.is_empty()) && probe.push(sample) {
                            let plan = self.start(&profile, &std::mem::take(&mut probe).samples)?;
                            match plan.transcoder {
                                Some(_) => slot.take().map_err(reason)?,
                                None => slot.release(),
                            }
                            run = Some(plan);
                        }
                    }
                },
                Some(Input::End) => {
                    output.flush(run).await?;
                    output.publisher.into_iter().for_each(Publisher::finish);
                    return Ok(());
                }
                Some(Input::Publish) | None => {}
            }
            if let Some(run) = &mut run {
                output.write(run).await?;
            }
        }
    }
}

impl Renditions {
    fn start(&self, profile: &Profile, first: &[Sample]) -> Result<Run, String> {
        let node = &self.env.node;
        let (picture, entry) = measure(first).zip(first.first()).ok_or("the stream has no frames")?;
        let tracks = entry.tracks.clone();
        let carried = tracks.pair(matroska::why_unsupported);
        let Plan { copies_original, rungs } = Plan::of(profile, &tracks, picture);
        let start =
            |ffmpeg| Transcoder::start(&node.settings, ffmpeg, &carried, &rungs, copies_original, entry.frame.dts);
        let transcoder = node.ffmpeg.as_ref().filter(|_| !rungs.is_empty()).map(start).transpose().map_err(reason)?;
        let (ladder, made) = Ladder::new(copies_original, transcoder.is_some());
        let mut run = Run { tracks, carried, ladder, made, transcoder };
        first.iter().try_for_each(|sample| run.feed(sample)).map(|()| run)
    }
}

impl Run {
    fn feed(&mut self, sample: &Sample) -> Result<(), String> {
        self.ladder.take_source(sample);
        let is_carried = sample.track().kind() != Kind::Meta && self.carried.get(sample.frame.track).is_some();
        self.transcoder
            .iter_mut()
            .filter(|_| is_carried)
            .try_for_each(|transcoder| transcoder.feed(sample))
            .map_err(reason)
    }
}

impl Output<'_> {
    async fn write(&mut self, run: &mut Run) -> Result<(), String> {
        while let Ok(sample) = run.made.try_recv() {
            let publisher = match &mut self.publisher {
                Some(publisher) => publisher,
                None => {
                    let opened = self.env.media.publish(self.env.grant.publish(self.stream.clone())).await;
                    self.publisher.insert(opened.map_err(|reason| reason.to_string())?)
                }
            };
            publisher.write(Payload::Frame(sample)).map_err(|error| error.to_string())?;
        }
        Ok(())
    }

    async fn flush(&mut self, run: Option<Run>) -> Result<(), String> {
        let Some(mut run) = run else { return Ok(()) };
        if let Some(mut transcoder) = run.transcoder.take() {
            transcoder.close();
            while let Ok(Ok(Some(sample))) = timeout(FLUSH_TIMEOUT, transcoder.next()).await {
                run.ladder.take_transcoded(&sample);
                self.write(&mut run).await?;
            }
        }
        self.write(&mut run).await
    }
}
