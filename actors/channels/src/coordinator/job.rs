//! The job that a publish wants: it does what the job's placement asks.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::sleep;
use weir_core::{clock, outbox::Event, random};
use weir_protocol::{
    Instance,
    control::{Job, Name, Output, Publication, Resumption},
    jobs::{Exit, Fence, Placement, RENEW_EVERY, Report, Step},
};

use super::{
    messages::{EncoderOffer, Question},
    state::Coordinator,
};

/// How long an encoder gets to work through the rest of a stream that has ended.
pub(super) const GRACE_SECONDS: u32 = 30;
pub(super) const TICK: Duration = Duration::from_millis(500);
/// A job that is stopping makes room within this time, or is not waited for.
const ROOM_WAIT: Duration = Duration::from_secs(4);
/// After this many refusals, a job takes any room and not the least loaded, so that a storm of them gets through.
const EVEN_TRIES: usize = 8;
const MAX_TRIES: usize = 256;
const MAX_UNWITHDRAWN: usize = 16;

pub(super) fn new_id() -> Name {
    // The time makes a channel's folders sort by age.
    format!("{:011x}{}", clock::unix_millis(), random::text(8)).parse().expect("hexadecimal digits are a name")
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Shortage {
    #[error("the cluster has no encoder")]
    NoEncoders,
    #[error("no encoder can be reached")]
    Unreachable,
    #[error("no encoder has room")]
    NoRoom,
}

pub(super) struct WantedJob {
    coordinator: Arc<Coordinator>,
    owner: Publication,
    /// As it was last given out.
    pub job: Job,
    /// The encoder that took it last.
    pub encoder: Option<EncoderOffer>,
    began: Instant,
    /// How many VOD playlists each rendition has.
    recordings: u32,
    // The rest is for nodes of version 0.1.0, which neither renew a lease nor stop a job that has moved.
    polled_at: Instant,
    unwithdrawn: Vec<(Instance, Publication)>,
    is_end_announced: bool,
}

impl WantedJob {
    pub fn new(coordinator: Arc<Coordinator>, job: Job) -> Self {
        let now = Instant::now();
        coordinator.state.lock().placements.insert(job.stream.clone(), Placement::new(now));
        Self {
            coordinator,
            owner: job.stream.clone(),
            job,
            encoder: None,
            began: now,
            recordings: 0,
            polled_at: now,
            unwithdrawn: Vec::new(),
            is_end_announced: false,
        }
    }

    /// Returns how a search for an encoder went, if one was due.
    pub async fn reconcile(&mut self) -> Option<Result<(), Shortage>> {
        self.poll_old_node().await;
        if self.next_step() != Some(Step::Place) {
            return None;
        }
        let previous = self.encoder.filter(|encoder| !encoder.renews);
        previous.into_iter().for_each(|encoder| self.withdraw_later(encoder.node, self.job.stream.clone()));
        self.withdraw().await;
        let placed = self.place().await;
        if let Err(shortage) = placed {
            self.with_placement(|placement, now| placement.postpone(shortage.to_string(), now));
        }
        Some(placed)
    }

    /// Returns once the end is announced, or the encoder's node has taken that on. It does so when the files are whole.
    pub async fn end(mut self, grace_seconds: u32) {
        self.with_placement(|placement, _| placement.end());
        self.withdraw().await;
        while let Some(Step::Stop(worker, fence)) = self.next_step() {
            let stop = Question::Stop { job: self.job.stream.clone(), grace_seconds, fence: Some(fence) };
            match self.coordinator.ask(worker.node, &stop).await {
                Some(true) => return,
                Some(false) => self.with_placement(|placement, now| placement.lose(fence, now)),
                None => sleep(TICK).await,
            }
        }
        if !self.is_end_announced {
            self.coordinator.outbox.emit(&self.job.stream, Event::Closed);
        }
    }

    pub fn is_running(&self) -> bool {
        self.with_placement(|placement, _| placement.holder().is_some())
    }

    pub fn note(&mut self, output: &Output) {
        let recording =
            output.index_file.strip_suffix(".m3u8").and_then(|name| name.rsplit_once("vod-")?.1.parse::<u16>().ok());
        self.recordings = self.recordings.max(recording.map_or(0, |number| u32::from(number) + 1));
    }

    /// A node of version 0.1.0 has said so. It announces the end of a job that was closed.
    pub fn note_exit(&mut self, job: &Publication, exit: Exit) {
        if let Some(fence) = self.old_node_fence().filter(|_| *job == self.job.stream) {
            self.is_end_announced = exit != Exit::Lost;
            let report = Report { outputs: Vec::new(), exit: Some(exit) };
            self.with_placement(|placement, now| placement.renew(fence, &report, now));
        }
    }

    async fn place(&mut self) -> Result<(), Shortage> {
        let deadline = Instant::now() + ROOM_WAIT;
        let [renamed, resumed] = self.next_runs();
        let job_for = |encoder: &EncoderOffer| if encoder.resumes { &resumed } else { &renamed };
        let me = self.coordinator.node.instance;
        loop {
            let (offers, unreachable) = self.coordinator.ask_all::<Vec<EncoderOffer>>(&Question::Encoders).await;
            let mut encoders = offers.concat();
            let shortage = match (encoders.is_empty(), unreachable.is_empty()) {
                (true, true) if self.coordinator.node.cluster.stats().connected => Shortage::NoEncoders,
                (true, _) => Shortage::Unreachable,
                (false, _) => Shortage::NoRoom,
            };
            for tries in 0..MAX_TRIES {
                let is_usable = |encoder: &EncoderOffer| {
                    encoder.has_room_for(job_for(encoder))
                        && self.unwithdrawn.iter().all(|(node, _)| *node != encoder.node)
                };
                let chosen = self.with_placement(|placement, now| {
                    // Of equals, the one on this node, which has the stream already.
                    let rank = |encoder: &EncoderOffer| {
                        (placement.penalty(encoder.id()), encoder.load + encoder.copies, encoder.node != me)
                    };
                    let best = encoders.iter().copied().filter(is_usable).min_by_key(rank)?;
                    Some((best, placement.grant(best.id(), now)))
                });
                let Some((encoder, fence)) = chosen else { break };
                let job = job_for(&encoder).clone();
                let take = Question::Take {
                    encoder: EncoderOffer { load: if tries < EVEN_TRIES { encoder.load } else { u32::MAX }, ..encoder },
                    job: job.clone().into(),
                    owner: (me, self.owner.clone()),
                    fence: Some(fence),
                };
                encoders.retain(|other| other.id() != encoder.id());
                match self.coordinator.ask::<Result<(), Option<EncoderOffer>>>(encoder.node, &take).await {
                    Some(Ok(())) => {
                        self.note_taken(job, encoder);
                        return Ok(());
                    }
                    Some(Err(busier)) => encoders.extend(busier),
                    // It may have taken the job although its answer was lost. The next grant fences it.
                    None => {
                        encoders.retain(|other| other.node != encoder.node);
                        if !encoder.renews {
                            self.withdraw_later(encoder.node, job.stream);
                        }
                    }
                }
            }
            if Instant::now() >= deadline || !encoders.iter().any(|encoder| encoder.has_stopping_job) {
                return Err(shortage);
            }
            sleep(TICK / 2).await;
        }
    }

    /// The job for an encoder that would write over an earlier run's files, and for one that goes on after them.
    fn next_runs(&self) -> [Job; 2] {
        let renamed =
            Job { stream: Publication { id: new_id(), ..self.owner.clone() }, resumption: None, ..self.job.clone() };
        if self.is_end_announced {
            return [renamed.clone(), renamed];
        }
        if self.encoder.is_none() || !self.with_placement(|placement, _| placement.may_have_output()) {
            return [self.job.clone(), self.job.clone()];
        }
        // A playlist whose news was lost with the encoder must not be written over.
        let recording = self.recordings.max(self.job.resumption.map_or(0, |earlier| earlier.recording) + 1);
        let resumption = Resumption { seconds: self.began.elapsed().as_secs() as u32 + 1, recording };
        [renamed, Job { resumption: Some(resumption), ..self.job.clone() }]
    }

    fn note_taken(&mut self, job: Job, encoder: EncoderOffer) {
        if job.stream != self.job.stream {
            if !std::mem::take(&mut self.is_end_announced) {
                self.coordinator.outbox.emit(&self.job.stream, Event::Closed);
            }
            self.began = Instant::now();
            self.recordings = 0;
        }
        if self.encoder.replace(encoder).is_some_and(|previous| previous.id() != encoder.id()) {
            self.coordinator.metrics.jobs_moved.inc();
            tracing::info!(stream = %self.owner, "a job moved to another encoder");
        }
        self.job = job;
    }

    fn old_node_fence(&self) -> Option<Fence> {
        self.encoder.filter(|encoder| !encoder.renews)?;
        self.with_placement(|placement, _| placement.holder()).map(|(_, fence)| fence)
    }

    async fn poll_old_node(&mut self) {
        if self.polled_at.elapsed() < RENEW_EVERY {
            return;
        }
        self.polled_at = Instant::now();
        self.withdraw().await;
        let Some((fence, encoder)) = self.old_node_fence().zip(self.encoder) else { return };
        match self.coordinator.ask(encoder.node, &Question::HasJob { job: self.job.stream.clone() }).await {
            Some(true) => _ = self.with_placement(|placement, now| placement.renew(fence, &Report::default(), now)),
            Some(false) => self.with_placement(|placement, now| placement.lose(fence, now)),
            None => {}
        }
    }

    fn withdraw_later(&mut self, node: Instance, job: Publication) {
        self.unwithdrawn.retain(|(other, _)| *other != node);
        self.unwithdrawn.insert(0, (node, job));
        self.unwithdrawn.truncate(MAX_UNWITHDRAWN);
    }

    async fn withdraw(&mut self) {
        for (node, job) in std::mem::take(&mut self.unwithdrawn) {
            if self.coordinator.ask::<bool>(node, &Question::Withdraw { job: job.clone() }).await.is_none() {
                self.unwithdrawn.push((node, job));
            }
        }
    }

    fn next_step(&self) -> Option<Step> {
        let uptime = self.coordinator.state.lock().uptime;
        self.with_placement(|placement, now| placement.next_step(&uptime, now))
    }

    fn with_placement<T>(&self, change: impl FnOnce(&mut Placement, Instant) -> T) -> T {
        let mut state = self.coordinator.state.lock();
        change(state.placements.get_mut(&self.owner).expect("it is listed until this is dropped"), Instant::now())
    }
}

impl Drop for WantedJob {
    fn drop(&mut self) {
        self.coordinator.state.lock().placements.remove(&self.owner);
    }
}
