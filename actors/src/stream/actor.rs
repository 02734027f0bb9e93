//! The stream actor: it feeds [`Ownership`] with what happens, and carries out what that decides.

use std::{
    collections::BTreeMap,
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use actix::prelude::*;
use tokio::sync::oneshot;
use weir_media::Stamper;
use weir_protocol::{
    Epoch, Instance, Position, Record, StreamId,
    ownership::{Effect, Ending, Eviction, Link, Now, Ownership, Role, Route, Rules, Ticket},
};

use super::{Joined, Publisher, Wish};
use crate::{
    Node, clock,
    feed::{Feed, Reader, SourceInfo},
    node::BusyGuard,
    relay::RelayHandle,
    task::{self, Alive},
};

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Join {
    pub wish: Wish,
    pub reply: oneshot::Sender<Joined>,
}

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Publish {
    pub reply: oneshot::Sender<Result<Publisher, Eviction>>,
}

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum News {
    Record(Record),
    Resync,
    Terminate,
    PublisherLeft { ticket: Ticket, finished: bool },
}

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct LinkNews {
    pub link: u64,
    pub event: LinkEvent,
}

pub(crate) enum LinkEvent {
    /// With the path from the source down to the other end. Sent again when that changes.
    Up(Vec<Instance>),
    Down,
    Ended,
    Source(Epoch),
}

enum Seat {
    Waiting(oneshot::Sender<Result<Publisher, Eviction>>),
    Writing(oneshot::Sender<Eviction>),
}

pub(crate) struct StreamActor {
    pub(super) node: Arc<Node>,
    pub(super) ownership: Ownership,
    pub(super) feed: Arc<Feed>,
    pub(super) redirects: usize,
    pub(super) unclaimed_buffer: Option<BusyGuard>,
    id: StreamId,
    waiting: Vec<Join>,
    seats: BTreeMap<Ticket, Seat>,
    relay: Option<RelayHandle>,
    upstream_path: Vec<Instance>,
    /// Whether the feed holds the last item that any earlier source has sent to anyone.
    has_whole_past: bool,
    /// Numbers tickets and links, so that late news of an earlier one is recognised.
    counter: u64,
    timer: Option<(Instant, SpawnHandle)>,
    _alive: Alive,
}

impl StreamActor {
    pub(super) fn new(node: Arc<Node>, id: StreamId, feed: Arc<Feed>) -> Self {
        let rules = Rules {
            me: node.instance,
            grace: node.settings.grace,
            has_upstream: node.settings.relay_upstream.is_some(),
        };
        Self {
            ownership: Ownership::new(rules),
            node,
            feed,
            redirects: 0,
            unclaimed_buffer: None,
            id,
            waiting: Vec::new(),
            seats: BTreeMap::new(),
            relay: None,
            upstream_path: Vec::new(),
            has_whole_past: false,
            counter: 0,
            timer: None,
            _alive: Alive::new(),
        }
    }

    pub(super) fn lineage(&self) -> SourceInfo {
        let role = self.ownership.role();
        let path = match role {
            Role::Relay { link: Link::Up, .. } => [&self.upstream_path[..], &[self.node.instance]].concat(),
            _ if role.is_local() => vec![self.node.instance],
            _ => Vec::new(),
        };
        SourceInfo { epoch: role.epoch(), is_source: role.is_local(), path }
    }

    /// Every input goes through here.
    fn step(&mut self, ctx: &mut Context<Self>, input: impl FnOnce(&mut Ownership, Now)) {
        input(&mut self.ownership, clock::now());
        self.run_effects(ctx);
        self.feed.describe(self.ownership.role(), self.lineage());
        for join in mem::take(&mut self.waiting) {
            match self.admit_reader(join.wish) {
                Some(joined) => drop(join.reply.send(joined)),
                None => self.waiting.push(join),
            }
        }
        if !self.waiting.is_empty() {
            self.ownership.demand();
            self.run_effects(ctx);
        } else if self.ownership.role() == Role::Vacant && !self.ownership.is_claiming() {
            return self.retire(ctx);
        }
        self.set_timer(ctx);
    }

    fn run_effects(&mut self, ctx: &mut Context<Self>) {
        while let Some(effect) = self.ownership.next_effect() {
            match effect {
                Effect::Lookup => self.look_up(ctx),
                Effect::Offer(record) => self.offer(record, ctx),
                Effect::Admit(ticket, epoch) => self.admit_publisher(ticket, epoch, ctx),
                Effect::Evict(ticket, eviction) => self.evict(ticket, eviction),
                Effect::Connect(route) => self.connect(route, ctx),
                Effect::End(ending) => self.end(ending),
                Effect::Finish => {
                    let feed = self.start_afresh();
                    self.relay.take().into_iter().for_each(|relay| relay.finish(feed.clone()));
                }
            }
        }
    }

    fn look_up(&self, ctx: &mut Context<Self>) {
        let cluster = self.node.cluster.clone();
        let id = self.id.clone();
        let answer = async move { cluster.lookup(&id).await }.into_actor(self);
        ctx.spawn(answer.map(|answer, actor, ctx| actor.step(ctx, |ownership, now| ownership.looked_up(answer, now))));
    }

    fn offer(&self, record: Record, ctx: &mut Context<Self>) {
        let cluster = self.node.cluster.clone();
        let id = self.id.clone();
        // A task of its own, since a stream's last record is offered as its actor stops.
        let verdict = task::spawn(async move { cluster.offer(&id, record).await }).into_actor(self);
        ctx.spawn(verdict.map(move |verdict, actor, ctx| {
            verdict
                .into_iter()
                .for_each(|verdict| actor.step(ctx, |ownership, now| ownership.offered(record, verdict, now)));
        }));
    }

    fn admit_publisher(&mut self, ticket: Ticket, epoch: Epoch, ctx: &mut Context<Self>) {
        self.relay = None;
        let Some(Seat::Waiting(reply)) = self.seats.remove(&ticket) else { return };
        crate::throttled!(info, stream = ?self.id, %epoch, "a publisher started");
        self.unclaimed_buffer = Some(self.node.unclaimed_buffers.guard());
        // The directory would announce it too, unless it is away.
        self.node.streams.arrivals.announce(&self.id);
        let (evict, eviction) = oneshot::channel();
        self.seats.insert(ticket, Seat::Writing(evict));
        let producer = self.feed.producer();
        let next = Position::first(epoch);
        let target = self.node.settings.hls_target_micros();
        let past = producer.past(target, mem::replace(&mut self.has_whole_past, true));
        let stamper = Stamper::new(target, epoch.micros / 1000, past).into();
        let started = Instant::now();
        // If the session is gone, dropping its publisher reports that.
        drop(reply.send(Ok(Publisher {
            stream: ctx.address(),
            ticket,
            producer,
            next,
            stamper,
            opening: (target, past),
            started,
            eviction,
            finished: false,
        })));
    }

    fn evict(&mut self, ticket: Ticket, eviction: Eviction) {
        crate::throttled!(info, stream = ?self.id, reason = %eviction, "a publisher was closed");
        self.node.metrics.takeovers.inc_by((eviction == Eviction::Replaced).into());
        match self.seats.remove(&ticket) {
            Some(Seat::Waiting(reply)) => drop(reply.send(Err(eviction))),
            Some(Seat::Writing(evict)) => {
                let _ = evict.send(eviction);
                self.feed.revoke_producer();
            }
            None => {}
        }
    }

    fn connect(&mut self, route: Route, ctx: &mut Context<Self>) {
        self.counter += 1;
        self.has_whole_past = false;
        let producer = self.feed.producer();
        self.relay =
            Some(RelayHandle::start(&self.node, self.id.clone(), route, producer, ctx.address(), self.counter));
    }

    fn end(&mut self, ending: Ending) {
        self.relay = None;
        self.start_afresh().end(ending);
        if self.ownership.role() == Role::Vacant && !self.ownership.is_claiming() {
            self.waiting.drain(..).for_each(|join| drop(join.reply.send(Joined::Ended(ending))));
        }
    }

    /// Returns the old feed, which lives on for as long as it has readers.
    fn start_afresh(&mut self) -> Arc<Feed> {
        self.unclaimed_buffer = None;
        let fresh = Feed::new(&self.node.storage);
        self.node.streams.entries.lock().get_mut(&self.id).into_iter().for_each(|entry| entry.feed = fresh.clone());
        mem::replace(&mut self.feed, fresh)
    }

    fn set_timer(&mut self, ctx: &mut Context<Self>) {
        let deadline = self.ownership.deadline();
        if let Some((_, stale)) = self.timer.take_if(|(due, _)| Some(*due) != deadline) {
            ctx.cancel_future(stale);
        }
        if let (None, Some(due)) = (self.timer, deadline) {
            let handle = ctx.run_later(due.saturating_duration_since(Instant::now()), |actor, ctx| {
                actor.timer = None;
                actor.step(ctx, Ownership::tick);
            });
            self.timer = Some((due, handle));
        }
    }

    fn retire_if_unwatched(&mut self, ctx: &mut Context<Self>) {
        let is_relay = matches!(self.ownership.role(), Role::Relay { .. }) && self.ownership.is_settled();
        if is_relay && self.feed.idle_time().is_some_and(|idle| idle >= self.node.settings.relay_idle) {
            self.retire(ctx);
        }
    }

    fn retire(&mut self, ctx: &mut Context<Self>) {
        self.node.streams.entries.lock().remove(&self.id);
        self.relay = None;
        ctx.stop();
    }
}

/// A stopping actor is still handed the rest of its mailbox. Dropping a request makes its sender try a new actor.
fn is_retired(ctx: &Context<StreamActor>) -> bool {
    !ctx.state().alive()
}

impl Actor for StreamActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.run_interval(
            (self.node.settings.relay_idle / 2).max(Duration::from_millis(250)),
            Self::retire_if_unwatched,
        );
    }
}

impl Handler<Join> for StreamActor {
    type Result = ();

    fn handle(&mut self, join: Join, ctx: &mut Context<Self>) {
        if is_retired(ctx) {
            return;
        }
        let reader = join.wish.reader;
        self.waiting.push(join);
        self.step(ctx, |ownership, _| {
            // The other node may know of a takeover that the directory has not announced, or cannot.
            if let Reader::Relay(request) = reader
                && ownership.role() != Role::Vacant
            {
                ownership.observe(Record::live(request.epoch));
            }
        });
    }
}

impl Handler<Publish> for StreamActor {
    type Result = ();

    fn handle(&mut self, Publish { reply }: Publish, ctx: &mut Context<Self>) {
        if is_retired(ctx) {
            return;
        }
        self.counter += 1;
        let ticket = Ticket(self.counter);
        self.seats.insert(ticket, Seat::Waiting(reply));
        self.step(ctx, |ownership, now| ownership.publisher_arrived(ticket, now));
    }
}

impl Handler<News> for StreamActor {
    type Result = ();

    fn handle(&mut self, news: News, ctx: &mut Context<Self>) {
        if is_retired(ctx) {
            return;
        }
        match news {
            News::Record(record) => self.step(ctx, |ownership, _| ownership.observe(record)),
            News::Resync => self.step(ctx, |ownership, _| ownership.resync()),
            News::Terminate => self.step(ctx, |ownership, _| ownership.terminate()),
            News::PublisherLeft { ticket, finished } => {
                if self.seats.remove(&ticket).is_some() {
                    crate::throttled!(info, stream = ?self.id, finished, "a publisher left");
                    self.unclaimed_buffer.take_if(|_| self.feed.buffered_bytes() == 0);
                }
                self.step(ctx, |ownership, now| ownership.publisher_left(ticket, finished, now));
            }
        }
    }
}

impl Handler<LinkNews> for StreamActor {
    type Result = ();

    fn handle(&mut self, LinkNews { link, event }: LinkNews, ctx: &mut Context<Self>) {
        if self.relay.as_ref().is_none_or(|relay| relay.number != link) {
            return;
        }
        match event {
            LinkEvent::Up(path) => {
                self.upstream_path = path;
                self.step(ctx, |ownership, _| ownership.link_up());
            }
            LinkEvent::Down => self.step(ctx, Ownership::link_down),
            LinkEvent::Ended => {
                self.has_whole_past = true;
                self.step(ctx, Ownership::link_ended);
            }
            LinkEvent::Source(epoch) => self.step(ctx, |ownership, _| ownership.observe(Record::live(epoch))),
        }
    }
}
