//! A source goes through ffmpeg into renditions. They become a ladder, a publish's files and previews, or both.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use tokio::time::timeout;
use weir_media::{Kind, Sample, Sounds, Tracks, matroska};
use weir_protocol::{
    control::{Failure, Message, Probe, Resolution},
    hls,
};

use super::{
    context::{JobContext, Writers},
    ladder::Ladder,
    outlet::Outlet,
    plan::Plan,
    previews,
    rendition::Rendition,
    restarts::Restarts,
    source::Source,
    transcode::Transcoder,
};
use crate::{frames::Input, previews::Previewer};

/// For what ffmpeg still holds when the source has ended.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);

struct Pipeline {
    context: JobContext,
    plan: Plan,
    /// The files of the source itself, if that needs no ffmpeg, and those of each rung.
    original: Option<Rendition>,
    encoded: Vec<Rendition>,
    ladder: Option<Ladder>,
    transcoder: Option<Transcoder>,
    restarts: Restarts,
    previewer: Option<Previewer>,
    source: Tracks,
    carried: Tracks,
    is_unrecorded: bool,
}

/// A publish's files keep their sizes to the end. A ladder alone is planned anew when its source changes.
pub(super) async fn run(context: &JobContext, source: &mut Source, outlet: &Outlet) -> Result<(), Failure> {
    let mut next = source.next().await?;
    while let Some(mut input) = next {
        let mut probe = Probe::default();
        let mut is_unrecorded = input.is_unrecorded;
        let mut has_ended = false;
        while !has_ended && !probe.push(input.sample.clone()) {
            match source.next().await? {
                Some(later) => input = later,
                None => has_ended = true,
            }
            is_unrecorded |= input.is_unrecorded;
        }
        let Some(picture) = Resolution::measure(&probe.samples) else { break };
        let plan = Plan::of(&context.job.profile, &input.sample.tracks, picture);
        let slot = (!plan.rungs.is_empty()).then(|| context.encoder.slots.take()).transpose()?;
        if context.job.is_from_node {
            context.report(Message::Load { stream: context.job.stream.clone(), has_slot: slot.is_some() });
        }
        let mut writers = Writers::new();
        let mut pipeline = Pipeline::new(context, plan, outlet, is_unrecorded);
        if context.job.product.has_files() {
            pipeline.start_files(picture, &input.sample.tracks, &mut writers);
        }
        let work = pipeline.work(probe.samples, (!has_ended).then_some(&mut *source), outlet);
        next = tokio::join!(work, writers.collect::<()>()).0?;
    }
    Ok(())
}

impl Pipeline {
    fn new(context: &JobContext, plan: Plan, outlet: &Outlet, is_unrecorded: bool) -> Self {
        let ladder = || Ladder::new(plan.copies_original, !plan.rungs.is_empty(), outlet.with_terms(is_unrecorded));
        Self {
            context: context.clone(),
            ladder: context.job.output().map(|_| ladder()),
            plan,
            original: None,
            encoded: Vec::new(),
            transcoder: None,
            restarts: Restarts::new(),
            previewer: None,
            source: Tracks::default(),
            carried: Tracks::default(),
            is_unrecorded,
        }
    }

    fn start_files(&mut self, picture: Resolution, tracks: &Tracks, writers: &mut Writers) {
        let Self { context, plan, .. } = self;
        let rungs = plan.rungs.iter().map(|rung| rung.resolution);
        self.encoded = rungs.clone().map(|resolution| Rendition::start(context, resolution, writers)).collect();
        self.original = plan.copies_original.then(|| Rendition::start(context, picture, writers));
        let master = hls::master_of_publish(plan.copies_original.then_some(picture).into_iter().chain(rungs));
        let store = context.encoder.store.clone();
        let name = format!("hls/{}/master.m3u8", context.job.stream);
        writers.push(async move { _ = store.put(name, master.into()).await }.boxed_local());
        let previews = context.job.profile.previews.filter(|_| tracks.first(Kind::Video).is_some());
        self.previewer = previews.map(|previews| previews::start(context, previews, writers));
    }

    /// Returns the frame that needs another plan, if one comes.
    async fn work(
        mut self,
        first: Vec<Sample>,
        source: Option<&mut Source>,
        outlet: &Outlet,
    ) -> Result<Option<Input>, Failure> {
        let read = self.read(first, source).await;
        if !matches!(read, Ok(Some(_))) {
            outlet.end_source();
        }
        let flushed = if read.is_ok() { self.flush().await } else { Ok(()) };
        drop(self.ladder);
        // Whatever went wrong, the files are left whole.
        for rendition in self.original.into_iter().chain(self.encoded) {
            rendition.finish().await;
        }
        flushed.and(read)
    }

    async fn read(&mut self, first: Vec<Sample>, source: Option<&mut Source>) -> Result<Option<Input>, Failure> {
        for sample in first {
            self.take(sample).await?;
        }
        let Some(source) = source else { return Ok(None) };
        loop {
            tokio::select! {
                biased;
                Some(made) = async { Some(self.transcoder.as_mut()?.next().await) } => {
                    let distributed = self.distribute(made).await;
                    self.survive(distributed)?;
                }
                input = source.next() => match input? {
                    Some(input) if self.fits(&input) => self.take(input.sample).await?,
                    other => return Ok(other),
                },
            }
        }
    }

    fn fits(&self, input: &Input) -> bool {
        self.context.job.product.has_files()
            || self.is_unrecorded == input.is_unrecorded && self.source.has_same_media(&input.sample.tracks)
    }

    async fn take(&mut self, sample: Sample) -> Result<(), Failure> {
        if !self.source.has_same_media(&sample.tracks) {
            self.source = sample.tracks.clone();
            self.carried = sample.tracks.choose(Sounds::All, matroska::why_unsupported);
            let flushed = self.flush().await;
            self.survive(flushed)?;
        }
        if let Some(ladder) = &mut self.ladder {
            ladder.take_source(&sample);
        }
        if let Some(original) = &mut self.original {
            original.take(sample.clone(), None).await;
        }
        if self.carried.get(sample.frame.track).is_none() {
            self.transcoder.iter_mut().for_each(|transcoder| transcoder.note_cue(&sample));
            return Ok(());
        }
        if let Some(previewer) = &mut self.previewer {
            previewer.take(&sample);
        }
        let Plan { copies_original, rungs } = &self.plan;
        let has_picture =
            || self.carried.first(Kind::Video).is_some() || rungs.iter().all(|rung| rung.resolution.width == 0);
        if self.transcoder.is_none()
            && !rungs.is_empty()
            && has_picture()
            && sample.is_entry()
            && self.restarts.is_due()
        {
            let encoder = &self.context.encoder;
            let started = Transcoder::start(
                &encoder.settings,
                encoder.ffmpeg()?,
                &self.carried,
                rungs,
                *copies_original,
                sample.frame.dts,
            );
            let started = started.map(|transcoder| self.transcoder = Some(transcoder));
            self.survive(started)?;
        }
        let fed = self.transcoder.iter_mut().try_for_each(|transcoder| transcoder.feed(&sample));
        self.survive(fed)
    }

    /// After a failure of ffmpeg, the source plays on, and another is started at a later keyframe.
    fn survive(&mut self, outcome: Result<(), Failure>) -> Result<(), Failure> {
        let Err(failure) = outcome else { return Ok(()) };
        self.transcoder = None;
        if !self.restarts.allow_another() {
            return Err(failure);
        }
        self.context.encoder.restarts.inc();
        tracing::warn!(stream = %self.context.job.stream, error = ?failure.message, "ffmpeg is started again");
        Ok(())
    }

    /// ffmpeg's output has a video track for each rendition, and the audio tracks once for all.
    async fn distribute(&mut self, made: Result<Option<Sample>, Failure>) -> Result<(), Failure> {
        let sample = made?.ok_or_else(|| Failure::new("ENCODER_ERROR", "ffmpeg ended before its source"))?;
        if let Some(ladder) = &mut self.ladder {
            ladder.take_transcoded(&sample);
        }
        for (video, rendition) in (0..).zip(&mut self.encoded) {
            rendition.take(sample.clone(), Some(video)).await;
        }
        Ok(())
    }

    /// Lets ffmpeg finish. Another is started at the next keyframe.
    async fn flush(&mut self) -> Result<(), Failure> {
        let Some(mut transcoder) = self.transcoder.take() else { return Ok(()) };
        transcoder.close();
        while let Some(sample) = timeout(FLUSH_TIMEOUT, transcoder.next()).await.map_err(|_| Transcoder::hung())?? {
            self.distribute(Ok(Some(sample))).await?;
        }
        Ok(())
    }
}
