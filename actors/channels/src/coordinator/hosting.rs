//! The jobs of this node's encoders. Each has a task that does what its lease asks.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::Notify, time::timeout};
use weir_core::outbox::Event;
use weir_protocol::{
    Instance,
    control::{Job, Message, Publication},
    jobs::{Effect, Fence, Lease, Report, Verdict},
};

use super::{
    hosted_job::HostedJob,
    liveness::answers_directly,
    messages::{EncoderOffer, Question},
    old_owner,
    state::{AssignedJob, Coordinator, Encoder},
};

const TICK: Duration = Duration::from_millis(500);

impl Coordinator {
    pub(super) fn offer_encoders(&self) -> Vec<EncoderOffer> {
        let state = self.state.lock();
        let open = state.encoders.iter().filter(|(_, encoder)| encoder.tell.is_some() && !self.node.drain.has_begun());
        open.map(|(number, encoder)| encoder.offer(self.node.instance, *number)).collect()
    }

    /// The job is refused if the encoder has got another since it was offered. The error then says how it stands.
    pub(super) fn take_job(
        self: &Arc<Self>,
        offered: EncoderOffer,
        job: &Job,
        owner: (Instance, Publication),
        fence: Option<Fence>,
    ) -> Result<(), Option<EncoderOffer>> {
        let mut state = self.state.lock();
        let encoder = state.encoders.get_mut(&offered.number).ok_or(None)?;
        // An encoder names a job by its id alone, so an earlier run must be over before the next begins.
        let is_open = !self.node.drain.has_begun() && !encoder.jobs.contains_key(&job.stream);
        let tell = encoder.tell.clone().filter(|_| is_open).ok_or(None)?;
        let now = encoder.offer(self.node.instance, offered.number);
        if now.load > offered.load || !now.has_room_for(job) {
            return Err(Some(now));
        }
        let changed = Arc::new(Notify::new());
        let lease = Lease::new(Instant::now());
        let assigned = AssignedJob { lease, fence, has_slot: now.needs_slot_for(job), changed: changed.clone() };
        encoder.jobs.insert(job.stream.clone(), assigned);
        tell(Message::EncodeStart(job.clone().into()));
        let job = job.stream.clone();
        self.spawn(async move |coordinator| {
            HostedJob { coordinator, encoder: offered.number, job, owner, fence, began: Instant::now() }
                .run(&changed)
                .await;
        });
        Ok(())
    }

    /// Returns whether `change` did so for any lease of that job.
    pub(super) fn update_leases(
        &self,
        job: &Publication,
        fence: Option<Fence>,
        change: impl Fn(&mut Lease, Instant) -> bool,
    ) -> bool {
        let mut state = self.state.lock();
        let held = state.encoders.values_mut().filter_map(|encoder| encoder.jobs.get_mut(job));
        let meant = held.filter(|assigned| fence.is_none() || assigned.fence == fence);
        meant.map(|assigned| assigned.update(&change)).filter(|is_changed| *is_changed).count() > 0
    }
}

impl Encoder {
    fn offer(&self, node: Instance, number: u64) -> EncoderOffer {
        EncoderOffer {
            node,
            number,
            load: self.load() as u32,
            copies: self.jobs.values().filter(|job| !job.has_slot && job.lease.is_running()).count() as u32,
            capacity: self.capacity,
            resumes: self.abilities.resumes,
            makes_ladders: self.abilities.makes_ladders,
            has_stopping_job: self.jobs.values().any(|job| job.lease.is_stopping()),
            renews: true,
        }
    }
}

impl HostedJob {
    async fn run(self, changed: &Notify) {
        let coordinator = &self.coordinator;
        let mut contact = None;
        while let Some(effect) = self.with_lease(Lease::next_effect) {
            contact = coordinator.node.cluster.member(self.owner.0).or(contact);
            match effect {
                None => _ = timeout(TICK, changed.notified()).await,
                Some(Effect::Renew(report)) => self.renew(report).await,
                Some(Effect::Probe) if answers_directly(&coordinator.node.peers, contact.as_ref()).await => {}
                Some(Effect::Probe) => _ = self.with_lease(|lease, now| lease.finish(0, now)),
                Some(Effect::StopWorker { grace_seconds }) => {
                    let tell =
                        coordinator.state.lock().encoders.get(&self.encoder).and_then(|encoder| encoder.tell.clone());
                    tell.inspect(|tell| tell(Message::EncodeStop { stream: self.job.clone(), grace_seconds }));
                }
                Some(Effect::Announce(output)) => coordinator.outbox.emit(&self.job, Event::Available(output)),
                Some(Effect::Release { announces_end }) => return self.release(announces_end),
            }
        }
    }

    async fn renew(&self, report: Report) {
        let (owner, stream) = self.owner.clone();
        let verdict = match self.fence {
            Some(fence) => {
                let renewal = Question::Renew { stream, fence, job: self.job.clone(), report: report.clone() };
                self.coordinator.ask::<Verdict>(owner, &renewal).await
            }
            None => old_owner::renew(self, &report).await,
        };
        let is_owner_listed = !self.coordinator.is_unlisted(owner);
        let uptime = self.coordinator.state.lock().uptime;
        self.with_lease(|lease, now| match verdict {
            Some(verdict) => lease.answered(&report, verdict, now),
            None => lease.unanswered(is_owner_listed, &uptime, now),
        });
    }

    fn release(&self, announces_end: bool) {
        let mut state = self.coordinator.state.lock();
        state.encoders.get_mut(&self.encoder).and_then(|encoder| encoder.jobs.remove(&self.job));
        state.encoders.retain(|_, encoder| encoder.tell.is_some() || !encoder.jobs.is_empty());
        drop(state);
        if announces_end {
            self.coordinator.outbox.emit(&self.job, Event::Closed);
        }
    }
}
