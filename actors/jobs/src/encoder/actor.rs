//! The encoder's actor.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use actix::prelude::*;
use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};
use weir_core::{channel::ControlEvent, clock, task::Alive};
use weir_protocol::control::{Abilities, Job, Message, Publication};

use super::{
    context::{EncoderContext, JobContext},
    job,
    slots::Slot,
};

/// Starts an encoder on this thread. Its jobs end when its link goes down.
pub fn start(encoder: EncoderContext) -> Recipient<ControlEvent> {
    Encoder { context: encoder.into(), link: None, jobs: BTreeMap::new(), _alive: Alive::new() }.start().recipient()
}

struct Encoder {
    context: Rc<EncoderContext>,
    link: Option<mpsc::Sender<Message>>,
    /// Each with the time by which it must stop reading, once there is one.
    jobs: BTreeMap<Publication, (watch::Sender<Option<Instant>>, SpawnHandle)>,
    _alive: Alive,
}

impl Actor for Encoder {
    type Context = Context<Self>;
}

impl Encoder {
    fn start_job(&mut self, job: Job, ctx: &mut Context<Self>) {
        let (Some(link), false) = (self.link.clone(), self.jobs.contains_key(&job.stream)) else { return };
        let stream = job.stream.clone();
        let began_millis = clock::unix_millis();
        let context = JobContext { encoder: self.context.clone(), job: job.into(), link, began_millis };
        let mut slot = Slot::of(&self.context.slots);
        if let Some(Err(full)) = context.job.may_encode().then(|| slot.take()) {
            return context.report(Message::Closed(stream, Some(full)));
        }
        tracing::info!(%stream, "a job began");
        let (stop, stop_by) = watch::channel(None);
        let work = job::run(context.clone(), slot, stop_by).into_actor(self).map(move |outcome, encoder, _| {
            let stream = context.job.stream.clone();
            let failure = outcome.err();
            tracing::info!(%stream, error = failure.as_ref().map(tracing::field::debug), "a job ended");
            encoder.jobs.remove(&stream);
            context.report(Message::Closed(stream, failure));
        });
        self.jobs.insert(stream, (stop, ctx.spawn(work)));
    }
}

impl Handler<ControlEvent> for Encoder {
    type Result = ();

    fn handle(&mut self, event: ControlEvent, ctx: &mut Context<Self>) {
        match event {
            ControlEvent::Up(link) => {
                let abilities = Abilities { resumes: true, makes_ladders: true };
                let _ = self
                    .link
                    .insert(link)
                    .try_send(Message::Register { capacity: self.context.slots.capacity, abilities });
            }
            // The jobs go to other encoders, which write on in the same places.
            ControlEvent::Down => {
                self.link = None;
                std::mem::take(&mut self.jobs).into_values().for_each(|(_, work)| _ = ctx.cancel_future(work));
            }
            ControlEvent::Received(Message::EncodeStart(job)) => self.start_job(*job, ctx),
            ControlEvent::Received(Message::EncodeStop { stream, grace_seconds }) => {
                let by = Instant::now() + Duration::from_secs(grace_seconds.into());
                self.jobs.get(&stream).inspect(|(stop, _)| {
                    stop.send_modify(|earlier| *earlier = Some(earlier.map_or(by, |earlier| earlier.min(by))))
                });
            }
            ControlEvent::Received(_) => {}
        }
    }
}
