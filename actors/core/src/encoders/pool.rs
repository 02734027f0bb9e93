//! What each encoder can do, and what it has been given.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::mpsc;
use weir_protocol::{
    Instance,
    control::{Abilities, Message, Publication, StopOrder},
    jobs::{Offer, Room, Shortage, Task, WorkerId},
};

use super::news::News;

/// An encoder that has not closed a job this long after its grace period never will.
const CLOSE_WAIT: Duration = Duration::from_secs(15);
/// An encoder that has left is expected back for this long, on this node or another.
const RETURN_WAIT: Duration = Duration::from_secs(60);
const MAX_UNREAD_NEWS: usize = 1024;

pub struct Encoders {
    pub(super) me: Instance,
    takes_realtime: bool,
    pub(super) state: Mutex<State>,
    /// Jobs that an encoder closed with an error.
    pub failures: Counter,
}

#[derive(Default)]
pub(super) struct State {
    /// Numbers encoders and places.
    pub counter: u64,
    pub encoders: BTreeMap<u64, Encoder>,
    /// When an encoder last left.
    pub left_at: Option<Instant>,
}

pub(super) struct Encoder {
    pub address: String,
    /// 0 is unlimited.
    pub capacity: u32,
    pub abilities: Abilities,
    pub send: Arc<dyn Fn(Message) + Send + Sync>,
    pub places: BTreeMap<u64, Held>,
}

/// An encoder's end of a [`Place`]. It stays until the encoder has closed the job.
pub(super) struct Held {
    task: Task,
    pub has_slot: bool,
    /// Unset until the job is started.
    pub job: Option<Publication>,
    /// Set once the job has been told to stop.
    given_up_at: Option<Instant>,
    pub news: mpsc::Sender<News>,
}

/// What operators are shown of an encoder.
pub struct EncoderState {
    pub id: WorkerId,
    pub address: String,
    /// Unset if it has no limit.
    pub capacity: Option<u32>,
    /// How many of its slots are taken.
    pub load: usize,
}

impl Encoders {
    pub(crate) fn new(me: Instance, takes_realtime: bool) -> Arc<Self> {
        Arc::new(Self { me, takes_realtime, state: Mutex::default(), failures: Counter::default() })
    }

    pub fn list(&self) -> Vec<EncoderState> {
        let state = self.state.lock();
        let listed = state.encoders.iter().filter(|(_, encoder)| !encoder.abilities.only_copies);
        let shown = listed.map(|(number, encoder)| EncoderState {
            id: WorkerId { node: self.me, number: *number },
            address: encoder.address.clone(),
            capacity: Some(encoder.capacity).filter(|capacity| *capacity > 0),
            load: encoder.load(),
        });
        shown.collect()
    }

    /// How many jobs the encoders have, with those that only copy.
    pub fn jobs(&self) -> usize {
        self.state.lock().encoders.values().map(|encoder| encoder.places.len()).sum()
    }

    pub fn room(&self, task: Task) -> Room {
        let state = self.state.lock();
        let expects_one = state.left_at.is_some_and(|at| at.elapsed() < RETURN_WAIT);
        let mut room = Room::none(if expects_one { Shortage::Unreachable } else { Shortage::NoEncoders });
        for (number, encoder) in state.encoders.iter().filter(|(_, encoder)| self.suits(task, encoder)) {
            let is_freeing = encoder.places.values().any(|held| held.has_slot && held.given_up_at.is_some());
            let offer = Offer {
                worker: WorkerId { node: self.me, number: *number },
                load: encoder.places.len() as u32,
                is_last_resort: encoder.abilities.only_copies,
            };
            room.merge(Room {
                offers: Vec::from_iter(encoder.has_room(task).then_some(offer)),
                shortage: if is_freeing { Shortage::NoRoomYet } else { Shortage::NoRoom },
            });
        }
        room
    }

    /// Returns the place's number, its encoder's abilities and its news.
    pub(super) fn hold(&self, task: Task, offer: Offer) -> Option<(u64, Abilities, mpsc::Receiver<News>)> {
        let mut state = self.state.lock();
        state.counter += 1;
        let number = state.counter;
        let encoder = state.encoders.get_mut(&offer.worker.number)?;
        if !self.suits(task, encoder) || !encoder.has_room(task) || encoder.places.len() > offer.load as usize {
            return None;
        }
        let has_slot = task.takes_slot(encoder.abilities);
        if let Some(yielding) = encoder.yielding().filter(|_| has_slot && encoder.is_full()) {
            encoder.places.entry(yielding).and_modify(|held| held.has_slot = false);
            encoder.stop(yielding, StopOrder::NOW);
        }
        let (sender, news) = mpsc::channel(MAX_UNREAD_NEWS);
        encoder.places.insert(number, Held { task, has_slot, job: None, given_up_at: None, news: sender });
        Some((number, encoder.abilities, news))
    }

    /// Tells the encoder that has this job to finish it.
    pub fn stop(&self, job: &Publication, order: StopOrder) {
        for encoder in self.state.lock().encoders.values_mut() {
            if let Some(place) = encoder.place_of(job) {
                encoder.stop(place, order);
            }
        }
    }

    /// Frees the places of jobs that were told to stop long ago. Call it every second.
    pub fn expire(&self) {
        let now = Instant::now();
        for encoder in self.state.lock().encoders.values_mut() {
            encoder.places.retain(|_, held| held.given_up_at.is_none_or(|at| at > now));
        }
    }

    fn suits(&self, task: Task, encoder: &Encoder) -> bool {
        task.suits(encoder.abilities) && (task != Task::Realtime || self.takes_realtime)
    }
}

impl Encoder {
    pub fn place_of(&self, job: &Publication) -> Option<u64> {
        self.places.iter().find(|(_, held)| held.job.as_ref() == Some(job)).map(|(number, _)| *number)
    }

    /// Only the first order counts. A place whose job has not started is simply freed.
    pub fn stop(&mut self, place: u64, order: StopOrder) {
        let Some(held) = self.places.get_mut(&place).filter(|held| held.given_up_at.is_none()) else { return };
        held.given_up_at = Some(Instant::now() + Duration::from_secs(order.grace_seconds.into()) + CLOSE_WAIT);
        match held.job.clone() {
            Some(job) => (self.send)(Message::EncodeStop(job, order)),
            None => drop(self.places.remove(&place)),
        }
    }

    fn load(&self) -> usize {
        self.places.values().filter(|held| held.has_slot).count()
    }

    fn is_full(&self) -> bool {
        self.capacity > 0 && self.load() >= self.capacity as usize
    }

    fn has_room(&self, task: Task) -> bool {
        !task.takes_slot(self.abilities) || !self.is_full() || task != Task::Realtime && self.yielding().is_some()
    }

    /// The newest place that gives way to other tasks.
    fn yielding(&self) -> Option<u64> {
        let yields = |held: &Held| held.task == Task::Realtime && held.has_slot;
        self.places.iter().rev().find(|(_, held)| yields(held)).map(|(number, _)| *number)
    }
}
