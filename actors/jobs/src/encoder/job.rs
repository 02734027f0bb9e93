//! One job: its source goes through ffmpeg into renditions, and beside that into previews.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};
use weir_media::{Kind, Sample, Tracks, matroska};
use weir_protocol::{
    control::{Failure, Resolution},
    hls,
};

use super::{
    context::{EncoderContext, JobContext, Writers},
    ladder::Ladder,
    ladder_publisher,
    plan::{Plan, Probe, measure},
    previews,
    rendition::Rendition,
    restarts::Restarts,
    slots::Slot,
    source::Source,
    transcode::{Rung, Transcoder},
};
use crate::previews::Previewer;

/// For what ffmpeg still holds when the source has ended.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);

struct Pipeline {
    context: JobContext,
    /// The source itself, if it needs no ffmpeg.
    original: Option<Rendition>,
    encoded: Vec<(Rung, Rendition)>,
    ladder: Option<Ladder>,
    transcoder: Option<Transcoder>,
    restarts: Restarts,
    previewer: Option<Previewer>,
    source: Tracks,
    carried: Tracks,
}

pub(super) async fn run(
    context: JobContext,
    mut slot: Slot,
    mut stop_by: watch::Receiver<Option<Instant>>,
) -> Result<(), Failure> {
    let mut stopped = Box::pin(async move {
        loop {
            let by = *stop_by.borrow_and_update();
            tokio::select! {
                () = sleep_until(by.unwrap_or_else(Instant::now)), if by.is_some() => return,
                changed = stop_by.changed() => if changed.is_err() { return },
            }
        }
    });
    let (mut source, first) = tokio::select! {
        opened = open(&context) => opened?,
        () = &mut stopped => return Ok(()),
    };
    let Some(picture) = measure(&first) else { return Ok(()) };
    let mut writers = Writers::new();
    let mut work = Pipeline::plan(context, &first, picture, &mut writers);
    if !work.encoded.is_empty() {
        slot.take()?;
    }
    let encode = async move {
        let read = async {
            for sample in first {
                work.take(sample).await?;
            }
            loop {
                tokio::select! {
                    biased;
                    () = &mut stopped => return Ok(()),
                    Some(made) = async { Some(work.transcoder.as_mut()?.next().await) } => {
                        let distributed = work.distribute(made).await;
                        work.survive(distributed)?;
                    }
                    sample = source.next() => match sample? {
                        Some(sample) => work.take(sample).await?,
                        None => return Ok(()),
                    },
                }
            }
        };
        let read: Result<(), Failure> = read.await;
        work.ladder.iter().for_each(Ladder::end_source);
        let flushed = if read.is_ok() { work.flush().await } else { read };
        drop(work.ladder);
        // Whatever went wrong, the files are left whole.
        for rendition in work.original.into_iter().chain(work.encoded.into_iter().map(|(_, rendition)| rendition)) {
            rendition.finish().await;
        }
        flushed
    };
    tokio::join!(encode, writers.collect::<()>()).0
}

async fn open(context: &JobContext) -> Result<(Source, Vec<Sample>), Failure> {
    let mut source = Source::open(&context.job).await?;
    let mut probe = Probe::default();
    while let Some(sample) = source.next().await? {
        if probe.push(sample) {
            break;
        }
    }
    Ok((source, probe.samples))
}

impl Pipeline {
    fn plan(context: JobContext, first: &[Sample], picture: Resolution, writers: &mut Writers) -> Self {
        let profile = &context.job.profile;
        let tracks = first.last().map(|sample| sample.tracks.clone()).unwrap_or_default();
        let video = tracks.first(Kind::Video);
        let Plan { copies_original, rungs } = Plan::of(profile, &tracks, picture);
        let start = |rung: Rung| (rung, Rendition::start(&context, rung.resolution, writers));
        let encoded: Vec<_> = rungs.into_iter().map(start).collect();
        let original = copies_original.then(|| Rendition::start(&context, picture, writers));

        let listed = original.iter().map(|_| picture).chain(encoded.iter().map(|(rung, _)| rung.resolution));
        let master = hls::master(listed.map(|resolution| (Some(resolution), format!("{resolution}/live.m3u8"))));
        let store = context.encoder.store.clone();
        let name = format!("hls/{}/master.m3u8", context.job.stream);
        writers.push(async move { _ = store.put(name, master.into()).await }.boxed_local());
        let previewer =
            profile.previews.filter(|_| video.is_some()).map(|previews| previews::start(&context, previews, writers));
        let start_ladder = || {
            let (ladder, frames) = Ladder::new(original.is_some(), !encoded.is_empty());
            writers.push(
                ladder_publisher::publish(context.clone(), frames, ladder.has_source_ended.clone()).boxed_local(),
            );
            ladder
        };
        Self {
            ladder: context.job.wants_ladder.then(start_ladder),
            original,
            encoded,
            transcoder: None,
            restarts: Restarts::new(),
            previewer,
            source: Tracks::default(),
            carried: Tracks::default(),
            context,
        }
    }

    async fn take(&mut self, sample: Sample) -> Result<(), Failure> {
        if !self.source.has_same_media(&sample.tracks) {
            self.source = sample.tracks.clone();
            self.carried = sample.tracks.pair(matroska::why_unsupported);
            let flushed = self.flush().await;
            self.survive(flushed)?;
        }
        self.ladder.iter_mut().for_each(|ladder| ladder.take_source(&sample));
        if self.carried.get(sample.frame.track).is_none() {
            return Ok(());
        }
        self.previewer.iter_mut().for_each(|previewer| previewer.take(&sample));
        let rungs: Vec<_> = self.encoded.iter().map(|(rung, _)| *rung).filter(|_| self.transcoder.is_none()).collect();
        let has_picture =
            self.carried.first(Kind::Video).is_some() || rungs.iter().all(|rung| rung.resolution.width == 0);
        if !rungs.is_empty() && has_picture && sample.is_entry() && self.restarts.is_due() {
            let EncoderContext { settings, ffmpeg, .. } = &*self.context.encoder;
            let started =
                Transcoder::start(settings, ffmpeg, &self.carried, &rungs, self.original.is_some(), sample.frame.dts);
            let started = started.map(|transcoder| self.transcoder = Some(transcoder));
            self.survive(started)?;
        }
        let fed = self.transcoder.iter_mut().try_for_each(|transcoder| transcoder.feed(&sample));
        self.survive(fed)?;
        if let Some(original) = &mut self.original {
            original.take(sample, None).await;
        }
        Ok(())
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

    /// ffmpeg's output has a video track for each rendition, and one audio track for all.
    async fn distribute(&mut self, made: Result<Option<Sample>, Failure>) -> Result<(), Failure> {
        let sample = made?.ok_or_else(|| Failure::new("ENCODER_ERROR", "ffmpeg ended before its source"))?;
        self.ladder.iter_mut().for_each(|ladder| ladder.take_transcoded(&sample));
        for (video, (_, rendition)) in (0..).zip(&mut self.encoded) {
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
