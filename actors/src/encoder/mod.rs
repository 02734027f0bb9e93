//! The encoder's actor. It takes jobs from its coordinator, and runs each as a task.

mod archive;
mod job;
mod outlet;
mod previews;
mod rendition;
mod source;
mod transcode;

use std::{collections::BTreeMap, convert::Infallible, rc::Rc, time::Duration};

use actix::prelude::*;
use futures_util::{future::LocalBoxFuture, stream::FuturesUnordered};
pub use outlet::Outlet;
use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};
use weir_config::{Capacity, Settings};
use weir_protocol::control::{Failure, Job, Message, Publication};

use crate::{
    Keys,
    ffmpeg::Ffmpeg,
    store::Store,
    task::Alive,
    uplink::{Heard, Uplink},
};

/// What all jobs of an encoder share.
pub struct Workshop {
    pub settings: Settings,
    pub keys: Keys,
    pub ffmpeg: Ffmpeg,
    pub store: Store,
    pub outlet: Outlet,
}

/// Takes jobs until this is dropped, which drops them too.
pub async fn run(workshop: Workshop, uplink: Uplink) -> Infallible {
    let capacity = match workshop.settings.encoder_capacity {
        Capacity::Jobs(jobs) => jobs.get(),
        Capacity::Unlimited => 0,
        Capacity::ByCores | Capacity::Off => std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32),
    };
    let encoder =
        Encoder { workshop: workshop.into(), capacity, link: None, jobs: BTreeMap::new(), _alive: Alive::new() };
    uplink.keep(None, encoder.start().recipient()).await
}

struct Encoder {
    workshop: Rc<Workshop>,
    /// 0 is unlimited.
    capacity: u32,
    link: Option<mpsc::Sender<Message>>,
    /// Each with the time by which it must stop reading, once there is one.
    jobs: BTreeMap<Publication, (watch::Sender<Option<Instant>>, SpawnHandle)>,
    _alive: Alive,
}

/// Each writes files until its sender is dropped.
type Writers = FuturesUnordered<LocalBoxFuture<'static, Result<(), Failure>>>;

/// A job, and its way to the coordinator.
#[derive(Clone)]
struct Task {
    workshop: Rc<Workshop>,
    job: Rc<Job>,
    link: mpsc::Sender<Message>,
    /// On the wall clock. Its renditions number their segments from it, so that players can switch between them.
    began_millis: u64,
}

impl Task {
    fn say(&self, message: Message) {
        // A link that is this far behind is about to go down.
        let _ = self.link.try_send(message);
    }
}

impl Actor for Encoder {
    type Context = Context<Self>;
}

impl Encoder {
    fn start_job(&mut self, job: Job, ctx: &mut Context<Self>) {
        let (Some(link), false) = (self.link.clone(), self.jobs.contains_key(&job.stream)) else { return };
        let stream = job.stream.clone();
        let began_millis = crate::clock::now().unix_micros / 1000;
        let task = Task { workshop: self.workshop.clone(), job: job.into(), link, began_millis };
        if self.capacity > 0 && self.jobs.len() >= self.capacity as usize {
            return task.say(Message::Closed(stream, Some(Failure::new("CAPACITY", "this encoder is full"))));
        }
        tracing::info!(%stream, "a job began");
        let (stop, stop_by) = watch::channel(None);
        let work = job::run(task.clone(), stop_by).into_actor(self).map(move |outcome, encoder, _| {
            let stream = task.job.stream.clone();
            let failure = outcome.err();
            tracing::info!(%stream, error = failure.as_ref().map(tracing::field::debug), "a job ended");
            encoder.jobs.remove(&stream);
            task.say(Message::Closed(stream, failure));
        });
        self.jobs.insert(stream, (stop, ctx.spawn(work)));
    }
}

impl Handler<Heard> for Encoder {
    type Result = ();

    fn handle(&mut self, heard: Heard, ctx: &mut Context<Self>) {
        match heard {
            Heard::Up(link) => {
                let _ = self.link.insert(link).try_send(Message::Register { capacity: self.capacity, resumes: true });
            }
            // The jobs go to other encoders, which write on in the same places.
            Heard::Down => {
                self.link = None;
                std::mem::take(&mut self.jobs).into_values().for_each(|(_, work)| _ = ctx.cancel_future(work));
            }
            Heard::Said(Message::EncodeStart(job)) => self.start_job(*job, ctx),
            Heard::Said(Message::EncodeStop { stream, grace_seconds }) => {
                let by = Instant::now() + Duration::from_secs(grace_seconds.into());
                self.jobs.get(&stream).inspect(|(stop, _)| {
                    stop.send_modify(|earlier| *earlier = Some(earlier.map_or(by, |earlier| earlier.min(by))))
                });
            }
            Heard::Said(_) => {}
        }
    }
}
