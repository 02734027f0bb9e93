//! The encoder's actor.

use std::{collections::BTreeMap, rc::Rc};

use actix::prelude::*;
use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};
use weir_core::{channel::ControlEvent, clock, task::Alive};
use weir_protocol::control::{Abilities, Job, Message, Publication};

use super::{
    context::{EncoderContext, JobContext, Stopping},
    job,
};

/// Starts an encoder on this thread. Its jobs end when its link goes down.
pub fn start(encoder: EncoderContext) -> Recipient<ControlEvent> {
    Encoder { context: encoder.into(), link: None, jobs: BTreeMap::new(), _alive: Alive::new() }.start().recipient()
}

struct Encoder {
    context: Rc<EncoderContext>,
    link: Option<mpsc::Sender<Message>>,
    jobs: BTreeMap<Publication, (watch::Sender<Stopping>, SpawnHandle)>,
    _alive: Alive,
}

impl Actor for Encoder {
    type Context = Context<Self>;
}

impl Encoder {
    fn register(&mut self, link: mpsc::Sender<Message>) {
        let EncoderContext { slots, reads_streams, .. } = &*self.context;
        let only_copies = slots.capacity.is_none();
        let abilities = Abilities { resumes: true, makes_ladders: true, reads_streams: *reads_streams, only_copies };
        let _ = self.link.insert(link).try_send(Message::Register { capacity: slots.capacity.unwrap_or(0), abilities });
    }

    fn start_job(&mut self, job: Job, ctx: &mut Context<Self>) {
        let (Some(link), false) = (self.link.clone(), self.jobs.contains_key(&job.stream)) else { return };
        let stream = job.stream.clone();
        let (stop, stopping) = watch::channel(None);
        let began_millis = clock::unix_millis();
        let context = JobContext { encoder: self.context.clone(), job: job.into(), link, stopping, began_millis };
        tracing::info!(%stream, "an encoder began a job");
        let work = job::run(context.clone()).into_actor(self).map(move |outcome, encoder, _| {
            let stream = context.job.stream.clone();
            let failure = outcome.err();
            tracing::info!(%stream, error = failure.as_ref().map(tracing::field::debug), "an encoder ended a job");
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
            ControlEvent::Up(link) => self.register(link),
            // The jobs go to other encoders, which write on in the same places.
            ControlEvent::Down => {
                self.link = None;
                for (_, work) in std::mem::take(&mut self.jobs).into_values() {
                    ctx.cancel_future(work);
                }
            }
            ControlEvent::Received(Message::EncodeStart(job)) => self.start_job(*job, ctx),
            ControlEvent::Received(Message::EncodeStop(stream, order)) => {
                if let Some((stop, _)) = self.jobs.get(&stream) {
                    // A later order can only shorten the grace period.
                    stop.send_modify(|stopping| {
                        let (_, first) = stopping.get_or_insert((Instant::now(), order));
                        first.grace_seconds = first.grace_seconds.min(order.grace_seconds);
                    });
                }
            }
            ControlEvent::Received(_) => {}
        }
    }
}
