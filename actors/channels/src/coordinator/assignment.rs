//! Which encoder gets a job, and how a job is stopped.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};
use weir_protocol::{
    Instance,
    control::{Job, Message, Publication},
};

use weir_core::task;

use super::{
    messages::{EncoderOffer, Event, Question},
    state::{AssignedJob, Coordinator, Encoder},
};

/// A job that is stopping makes room within this time, or is not waited for.
const ROOM_WAIT: Duration = Duration::from_secs(4);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(250);
/// An encoder that has not closed a job this long after its grace period never will.
const CLOSE_WAIT: Duration = Duration::from_secs(15);
const MAX_TRIES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Shortage {
    NoEncoders,
    NoRoom,
}

/// Gives the least loaded encoder the job that `job_for` makes for it, by whether it can resume one.
pub(super) async fn assign(
    coordinator: &Arc<Coordinator>,
    owner: &Publication,
    job_for: impl Fn(bool) -> Job,
) -> Result<(Job, EncoderOffer), Shortage> {
    let deadline = Instant::now() + ROOM_WAIT;
    loop {
        let mut encoders: Vec<EncoderOffer> =
            coordinator.ask_all::<Vec<_>>(&Question::Encoders).await.0.into_iter().flatten().collect();
        let shortage = if encoders.is_empty() { Shortage::NoEncoders } else { Shortage::NoRoom };
        for _ in 0..MAX_TRIES {
            let with_room =
                encoders.iter().enumerate().filter(|(_, encoder)| encoder.has_room_for(&job_for(encoder.resumes)));
            // Of equals, the one on this node, which has the stream already.
            let Some((index, &encoder)) = with_room
                .min_by_key(|(_, encoder)| (encoder.load + encoder.copies, encoder.node != coordinator.node.instance))
            else {
                break;
            };
            let job = job_for(encoder.resumes);
            let take =
                Question::Take { encoder, job: job.clone().into(), owner: (coordinator.node.instance, owner.clone()) };
            match coordinator.ask::<Result<(), Option<EncoderOffer>>>(encoder.node, &take).await {
                Some(Ok(())) => return Ok((job, encoder)),
                Some(Err(Some(busier))) => encoders[index] = busier,
                Some(Err(None)) => _ = encoders.swap_remove(index),
                None => {
                    // It may have taken the job although its answer was lost.
                    encoders.retain(|other| other.node != encoder.node);
                    let coordinator = coordinator.clone();
                    let stop = Question::Withdraw { job: job.stream };
                    task::spawn(async move { coordinator.ask_until_answered(encoder.node, &stop).await });
                }
            }
        }
        if Instant::now() >= deadline || !encoders.iter().any(|encoder| encoder.has_stopping_job) {
            return Err(shortage);
        }
        sleep(LOOK_AGAIN_AFTER).await;
    }
}

/// Stops the jobs whose channel ended while this node could not be told.
pub(super) async fn check_owners(coordinator: Arc<Coordinator>) {
    let owners: Vec<_> = coordinator
        .state
        .lock()
        .encoders
        .values()
        .flat_map(|encoder| encoder.jobs.values())
        .map(|assigned_job| assigned_job.owner.clone())
        .collect();
    for owner in owners {
        if coordinator.ask(owner.0, &Question::HasChannel { stream: owner.1.clone() }).await == Some(false) {
            coordinator.stop_jobs(0, |_, assigned_job| assigned_job.owner == owner);
        }
    }
}

impl Coordinator {
    pub(super) fn offer_encoders(&self) -> Vec<EncoderOffer> {
        let state = self.state.lock();
        state
            .encoders
            .iter()
            .filter(|_| !self.node.drain.has_begun())
            .map(|(number, encoder)| encoder.offer(self.node.instance, *number))
            .collect()
    }

    /// The job is refused if the encoder has got another since it was offered. The error then says how it stands.
    pub(super) fn take_job(
        &self,
        offered: EncoderOffer,
        job: &Job,
        owner: (Instance, Publication),
    ) -> Result<(), Option<EncoderOffer>> {
        let mut state = self.state.lock();
        let encoder = state
            .encoders
            .get_mut(&offered.number)
            .filter(|encoder| !self.node.drain.has_begun() && !encoder.jobs.contains_key(&job.stream));
        let (now, encoder) =
            encoder.map(|encoder| (encoder.offer(self.node.instance, offered.number), encoder)).ok_or(None)?;
        if now.load > offered.load || !now.has_room_for(job) {
            return Err(Some(now));
        }
        encoder
            .jobs
            .insert(job.stream.clone(), AssignedJob { owner, is_stopping: false, has_slot: now.needs_slot_for(job) });
        (encoder.tell)(Message::EncodeStart(job.clone().into()));
        Ok(())
    }

    /// Stops a job that the application is not to hear of, since another encoder has it.
    pub(super) fn withdraw_job(&self, job: &Publication) -> bool {
        let mut state = self.state.lock();
        let holders = state.encoders.values_mut().filter_map(|encoder| encoder.jobs.remove(job).map(|_| &encoder.tell));
        holders.map(|tell| tell(Message::EncodeStop { stream: job.clone(), grace_seconds: 0 })).count() > 0
    }

    /// Returns whether there was any such job.
    pub(super) fn stop_jobs(
        self: &Arc<Self>,
        grace_seconds: u32,
        is_meant: impl Fn(&Publication, &AssignedJob) -> bool,
    ) -> bool {
        let mut has_found = false;
        for (number, encoder) in &mut self.state.lock().encoders {
            for (job, assigned_job) in encoder.jobs.iter_mut().filter(|(job, assigned_job)| is_meant(job, assigned_job))
            {
                has_found = true;
                if !std::mem::replace(&mut assigned_job.is_stopping, true) {
                    (encoder.tell)(Message::EncodeStop { stream: job.clone(), grace_seconds });
                    task::spawn(self.clone().give_up_on(
                        *number,
                        job.clone(),
                        Duration::from_secs(grace_seconds.into()) + CLOSE_WAIT,
                    ));
                }
            }
        }
        has_found
    }

    async fn give_up_on(self: Arc<Self>, encoder: u64, job: Publication, limit: Duration) {
        sleep(limit).await;
        if self.state.lock().encoders.get_mut(&encoder).is_some_and(|encoder| encoder.jobs.remove(&job).is_some()) {
            self.emit(&job, Event::Closed);
        }
    }
}

impl Encoder {
    fn offer(&self, node: Instance, number: u64) -> EncoderOffer {
        let has_stopping_job = self.jobs.values().any(|assigned_job| assigned_job.is_stopping);
        EncoderOffer {
            node,
            number,
            load: self.load() as u32,
            copies: (self.jobs.len() - self.load()) as u32,
            capacity: self.capacity,
            resumes: self.abilities.resumes,
            makes_ladders: self.abilities.makes_ladders,
            has_stopping_job,
        }
    }
}
