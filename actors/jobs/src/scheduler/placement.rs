//! Finds room for a job on some node, and sets room aside on this one.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use weir_core::peers::Question;
use weir_protocol::{
    Instance, StreamId,
    jobs::{Contender, Need, Offer, Room, Shortage, WorkerId},
    ownership::Role,
};

use super::state::{Reservation, ScheduledJob, Scheduler};

/// A job that is stopping makes room within this time, or is not waited for.
const ROOM_WAIT: Duration = Duration::from_secs(4);
const ROOM_CHECK: Duration = Duration::from_millis(250);
/// After this many refusals, a job takes any room and not the least loaded, so that a storm of them gets through.
const EVEN_TRIES: usize = 8;
const MAX_TRIES: usize = 256;

/// Asks a node what room it has for a job.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FindRoom {
    /// Whether the asker reaches the directory.
    is_connected: bool,
    kind: String,
    stream: StreamId,
    spec: String,
}

impl Question for FindRoom {
    const NAME: &'static str = "find-room";
    type Answer = Room;
}

/// Hands a job to a node. It is refused if the worker has got another since its offer, with the room that is left.
#[derive(Serialize, Deserialize)]
pub(super) struct TakeJob {
    job: FindRoom,
    offer: Offer,
}

impl Question for TakeJob {
    const NAME: &'static str = "take-job";
    type Answer = Result<(), Room>;
}

impl Scheduler {
    /// Returns the node that has taken the job.
    pub(super) async fn place(
        self: &Arc<Self>,
        scheduled: &ScheduledJob,
        contender: &Contender,
    ) -> Result<Instance, Shortage> {
        let ScheduledJob { kind, stream, spec, .. } = scheduled;
        let node = &self.env.node;
        let job = FindRoom {
            is_connected: node.cluster.stats().connected,
            kind: kind.name().into(),
            stream: stream.clone(),
            spec: spec.clone(),
        };
        let deadline = Instant::now() + ROOM_WAIT;
        loop {
            let mut room = self.survey(&job, contender).await;
            for tries in 0..MAX_TRIES {
                let Some(offer) = contender.choose(node.instance, &room.offers) else { break };
                let load = if tries < EVEN_TRIES { offer.load } else { u32::MAX };
                let take = TakeJob { job: job.clone(), offer: Offer { load, ..offer } };
                room.offers.retain(|other| other.worker.node != offer.worker.node);
                match node.peers.ask(offer.worker.node, &take).await {
                    Ok(Ok(())) => return Ok(offer.worker.node),
                    Ok(Err(left)) => room.merge(left),
                    // The node may have taken the job all the same. The claim then decides.
                    Err(_) => {}
                }
            }
            if room.shortage != Shortage::NoRoomYet || Instant::now() >= deadline {
                return Err(room.shortage);
            }
            sleep(ROOM_CHECK).await;
        }
    }

    async fn survey(&self, job: &FindRoom, contender: &Contender) -> Room {
        let node = &self.env.node;
        let mut room = self.room(job);
        if room.offers.iter().any(|offer| contender.is_unbeatable(*offer)) {
            return room;
        }
        let others = node.peers.ask_those(|member| member.instance != node.instance, job).await;
        let (answers, unreachable) = others.into_parts();
        answers.into_iter().for_each(|(_, answer)| room.merge(answer));
        // Without the directory, there may be nodes that this one does not know.
        if !job.is_connected || !unreachable.is_empty() {
            room.merge(Room::none(Shortage::Unreachable));
        }
        room
    }

    pub(super) fn room(&self, job: &FindRoom) -> Room {
        let node = &self.env.node;
        let own = Offer { worker: WorkerId { node: node.instance, number: 0 }, load: 0, is_last_resort: false };
        let mut room = match self.kind(&job.kind).map(|kind| kind.need(&job.spec)) {
            Some(Need::Encoder(task)) => node.encoders.room(task),
            Some(Need::Ffmpeg) if node.ffmpeg.is_some() => Room { offers: vec![own], shortage: Shortage::NoFfmpeg },
            _ => Room::none(Shortage::NoFfmpeg),
        };
        // A draining node still serves its own publishers.
        let is_published =
            || self.env.streams.snapshot(&job.stream).is_some_and(|stream| matches!(stream.role, Role::Source { .. }));
        // An asker that could not see this node's claim would place the job once more.
        let is_closed =
            job.is_connected && !node.cluster.stats().connected || node.drain.has_begun() && !is_published();
        if is_closed && !std::mem::take(&mut room.offers).is_empty() {
            room.shortage = Shortage::Unreachable;
        }
        room
    }

    pub(super) fn take(self: &Arc<Self>, TakeJob { job, offer }: TakeJob) -> Result<(), Room> {
        let reserve = || {
            let kind = self.kind(&job.kind)?;
            self.room(&job).offers.iter().find(|own| own.worker == offer.worker)?;
            let place = match kind.need(&job.spec) {
                Need::Encoder(task) => Some(self.env.node.encoders.reserve(task, offer)?),
                Need::Ffmpeg | Need::Nothing => None,
            };
            self.stand_by(kind, &job.stream, &job.spec, |scheduled| {
                // Another node may have handed it over too. A job that runs needs no second place.
                if scheduled.running.lock().is_none() {
                    *scheduled.reservation.lock() = Some(Reservation { worker: offer.worker, place });
                    scheduled.wake.notify_one();
                }
            });
            Some(())
        };
        reserve().ok_or_else(|| self.room(&job))
    }
}
