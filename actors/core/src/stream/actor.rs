//! The stream actor: it feeds [`Ownership`] with what happens, and carries out what that decides.

use std::{
    collections::BTreeMap,
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use actix::prelude::*;
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};
use weir_protocol::{
    Epoch, Instance, Record, SourceState, StreamId,
    ownership::{Config, Effect, Ending, Eviction, Link, Now, Ownership, Role, Route, Ticket},
    rules::Terms,
};

use super::{
    messages::{Join, Joined, StreamMessage},
    table::Table,
    writer::SourceWriter,
};
use crate::{
    budget::Reclaim,
    clock,
    context::NodeContext,
    drain::WaitGuard,
    feed::{Feed, Reader, SourceInfo, Tail},
    relay::{self, LinkEvent, RelayHandle},
    strays,
    task::{self, Alive},
};

/// How long a slow directory may keep a stream's end from its viewers.
const END_DELAY: Duration = Duration::from_secs(1);
/// A file that is sent at full speed can be over before the job that records it has begun to read.
const SHORTEST_RECORDED_PUBLISH: Duration = Duration::from_secs(2);

/// A local publisher.
enum PublisherSlot {
    Waiting(Option<Arc<Terms>>, oneshot::Sender<Result<SourceWriter, Eviction>>),
    Writing { evict: oneshot::Sender<Eviction>, since: Instant },
}

pub(super) struct StreamActor {
    pub(super) node: Arc<NodeContext>,
    pub(super) ownership: Ownership,
    pub(super) feed: Arc<Feed>,
    pub(super) redirects: usize,
    pub(super) unclaimed_buffer: Option<WaitGuard>,
    /// The edges that have asked since this node last asked its own upstream.
    pub(super) waiting_edges: Arc<Mutex<Vec<Instance>>>,
    id: StreamId,
    table: Arc<Table>,
    waiting: Vec<Join>,
    publishers: BTreeMap<Ticket, PublisherSlot>,
    relay: Option<RelayHandle>,
    upstream_path: Vec<Instance>,
    /// What another node knows of the last source, during a handover.
    reported_tail: Option<Tail>,
    /// Closes when the directory has answered the offer of the stream's end.
    end_offer: Option<oneshot::Receiver<()>>,
    /// Numbers tickets and links, so that a late message from an earlier one is recognised.
    counter: u64,
    timer: Option<(Instant, SpawnHandle)>,
    _alive: Alive,
}

impl StreamActor {
    pub(super) fn new(node: Arc<NodeContext>, table: Arc<Table>, id: StreamId, feed: Arc<Feed>) -> Self {
        let config = Config {
            me: node.instance,
            grace: node.settings.grace,
            has_upstream: !node.settings.relay_upstream.0.is_empty(),
        };
        Self {
            ownership: Ownership::new(config),
            node,
            feed,
            redirects: 0,
            unclaimed_buffer: None,
            waiting_edges: Arc::default(),
            id,
            table,
            waiting: Vec::new(),
            publishers: BTreeMap::new(),
            relay: None,
            upstream_path: Vec::new(),
            reported_tail: None,
            end_offer: None,
            counter: 0,
            timer: None,
            _alive: Alive::new(),
        }
    }

    pub(super) fn source_info(&self) -> SourceInfo {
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
        self.note_terms();
        self.run_effects(ctx);
        self.feed.describe(self.ownership.role(), self.source_info());
        for join in mem::take(&mut self.waiting) {
            match self.admit_reader(join.options) {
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

    /// A publisher's terms hold from the moment that it has its epoch, which may be before it can write.
    fn note_terms(&self) {
        if let Role::Adopting { ticket, epoch, .. } | Role::Source { ticket, epoch } = self.ownership.role()
            && let Some(PublisherSlot::Waiting(Some(terms), _)) = self.publishers.get(&ticket)
        {
            self.feed.set_terms(epoch, terms.clone());
        }
    }

    /// Whether a job is to record the present source.
    fn is_recorded(&self) -> bool {
        let by_terms = self.feed.current_terms().and_then(|terms| terms.record);
        by_terms.or_else(|| self.node.rules.policy(&self.id).record) == Some(true)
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
        let node = self.node.clone();
        let id = self.id.clone();
        let answer = async move { strays::lookup(&node, &id).await }.into_actor(self);
        ctx.spawn(answer.map(|answer, actor, ctx| actor.step(ctx, |ownership, now| ownership.looked_up(answer, now))));
    }

    fn offer(&mut self, record: Record, ctx: &mut Context<Self>) {
        let cluster = self.node.cluster.clone();
        let id = self.id.clone();
        let (unanswered, answered) = oneshot::channel();
        self.end_offer = (record.state == SourceState::Ended).then_some(answered);
        // A task of its own, since a stream's last record is offered as its actor stops.
        let verdict = task::spawn(async move {
            let _unanswered = unanswered;
            cluster.offer(&id, record).await
        });
        let verdict = verdict.into_actor(self);
        ctx.spawn(verdict.map(move |verdict, actor, ctx| {
            if let Ok(at_home) = verdict {
                let verdict = actor.node.sites.judge(&actor.id, record, at_home);
                actor.step(ctx, |ownership, now| ownership.offered(record, verdict, now));
            }
        }));
    }

    fn admit_publisher(&mut self, ticket: Ticket, epoch: Epoch, ctx: &mut Context<Self>) {
        self.relay = None;
        let Some(PublisherSlot::Waiting(_, reply)) = self.publishers.remove(&ticket) else { return };
        crate::throttled!(info, stream = ?self.id, %epoch, "a publisher started");
        self.unclaimed_buffer = Some(self.node.drain.unclaimed_buffers.guard());
        // The directory would announce it too, unless it is away.
        self.table.watches.announce(&self.id);
        let (evict, eviction) = oneshot::channel();
        self.publishers.insert(ticket, PublisherSlot::Writing { evict, since: Instant::now() });
        let producer = self.feed.producer();
        let target = self.node.settings.hls_target_micros();
        let own_tail = producer.tail(target).or_else(|| self.table.ended_tail(&self.id));
        let previous = Tail::later(own_tail, self.reported_tail.take()).map(|tail| tail.previous);
        let stream = ctx.address();
        let on_leave = move |finished| stream.do_send(StreamMessage::PublisherLeft { ticket, finished });
        // If the session is gone, dropping its writer reports that.
        drop(reply.send(Ok(SourceWriter::new(producer, epoch, target, previous, eviction, on_leave))));
    }

    fn publisher_left(&mut self, ticket: Ticket, finished: bool, ctx: &mut Context<Self>) {
        let slot = self.publishers.remove(&ticket);
        if slot.is_some() {
            crate::throttled!(info, stream = ?self.id, finished, "a publisher left");
            self.unclaimed_buffer.take_if(|_| self.feed.buffered_bytes() == 0);
        }
        match slot {
            Some(PublisherSlot::Writing { since, .. })
                if finished && since.elapsed() < SHORTEST_RECORDED_PUBLISH && self.is_recorded() =>
            {
                self.step(ctx, |ownership, _| {
                    ownership.outlast_publisher(ticket, Some(since + SHORTEST_RECORDED_PUBLISH))
                })
            }
            _ => self.step(ctx, |ownership, now| ownership.publisher_left(ticket, finished, now)),
        }
    }

    fn evict(&mut self, ticket: Ticket, eviction: Eviction) {
        crate::throttled!(info, stream = ?self.id, reason = %eviction, "a publisher was closed");
        self.node.metrics.takeovers.inc_by((eviction == Eviction::Replaced).into());
        match self.publishers.remove(&ticket) {
            Some(PublisherSlot::Waiting(_, reply)) => drop(reply.send(Err(eviction))),
            Some(PublisherSlot::Writing { evict, .. }) => {
                let _ = evict.send(eviction);
                self.feed.revoke_producer();
            }
            None => {}
        }
    }

    fn connect(&mut self, route: Route, ctx: &mut Context<Self>) {
        self.counter += 1;

        let number = self.counter;
        let stream = ctx.address();
        let link = relay::Link {
            node: self.node.clone(),
            id: self.id.clone(),
            route,
            border: Default::default(),
            waiting_edges: self.waiting_edges.clone(),
            producer: self.feed.producer(),
            on_event: Box::new(move |event| stream.do_send(StreamMessage::Link { number, event })),
        };
        self.relay = Some(RelayHandle::start(link, number));
    }

    fn end(&mut self, ending: Ending) {
        self.relay = None;
        let feed = self.start_afresh();
        match self.end_offer.take() {
            // Whoever hears of the end may publish again at once, and must not be taken for a rival of this source.
            Some(answered) => drop(task::spawn(async move {
                let _ = timeout(END_DELAY, answered).await;
                feed.end(ending);
            })),
            None => feed.end(ending),
        }
        if self.ownership.role() == Role::Vacant && !self.ownership.is_claiming() {
            self.waiting.drain(..).for_each(|join| drop(join.reply.send(Joined::Ended(ending))));
        }
    }

    /// Returns the old feed, which lives on for as long as it has readers.
    fn start_afresh(&mut self) -> Arc<Feed> {
        self.unclaimed_buffer = None;
        let tail = self.feed.tail(self.node.settings.hls_target_micros());
        tail.into_iter().for_each(|tail| self.table.note_end(&self.id, tail));
        let fresh = Feed::new(&self.node.storage);
        self.table.entries.lock().get_mut(&self.id).into_iter().for_each(|entry| entry.feed = fresh.clone());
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
        self.table.remove(&self.id, &self.feed);
        self.relay = None;
        ctx.stop();
    }

    fn join(&mut self, join: Join, ctx: &mut Context<Self>) {
        let reader = join.options.reader;
        // One more viewer changes nothing for those who wait, so they are not all looked at again.
        if !self.waiting.is_empty() && matches!(reader, Reader::Viewer { .. }) {
            return match self.admit_reader(join.options) {
                Some(joined) => drop(join.reply.send(joined)),
                None => self.waiting.push(join),
            };
        }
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

    fn link_changed(&mut self, event: LinkEvent, ctx: &mut Context<Self>) {
        match event {
            LinkEvent::Up(path) => {
                self.upstream_path = path;
                self.step(ctx, |ownership, _| ownership.link_up());
            }
            LinkEvent::Down => self.step(ctx, Ownership::link_down),
            LinkEvent::Ended => self.step(ctx, Ownership::link_ended),
            LinkEvent::Tail(tail) => self.reported_tail = Tail::later(self.reported_tail.take(), Some(*tail)),
            LinkEvent::Source(epoch) => self.step(ctx, |ownership, _| ownership.observe(Record::live(epoch))),
        }
    }
}

/// This runs after a panic too, which `Actor::stopped` does not. An actor that retired has nothing left to end.
impl Drop for StreamActor {
    fn drop(&mut self) {
        self.table.remove(&self.id, &self.feed);
        self.feed.end(Ending::Unreachable);
        let role = self.ownership.role();
        if let Some(epoch) = role.epoch().filter(|_| role.is_local()) {
            // Other nodes then give the publisher its grace period, as if this node had lost it.
            let cluster = self.node.cluster.clone();
            let id = self.id.clone();
            self.node.workers.control.spawn(async move { _ = cluster.offer(&id, Record::lost(epoch)).await });
        }
    }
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

impl Handler<StreamMessage> for StreamActor {
    type Result = ();

    fn handle(&mut self, message: StreamMessage, ctx: &mut Context<Self>) {
        // A stopping actor is still handed the rest of its mailbox. Dropping a request makes its sender try a new actor.
        if !ctx.state().alive() {
            return;
        }
        match message {
            StreamMessage::Join(join) => self.join(join, ctx),
            StreamMessage::Publish(terms, reply) => {
                self.counter += 1;
                let ticket = Ticket(self.counter);
                self.publishers.insert(ticket, PublisherSlot::Waiting(terms, reply));
                self.step(ctx, |ownership, now| ownership.publisher_arrived(ticket, now));
            }
            StreamMessage::PublisherLeft { ticket, finished } => self.publisher_left(ticket, finished, ctx),
            StreamMessage::Record(record) => self.step(ctx, |ownership, _| ownership.observe(record)),
            StreamMessage::Abroad(record) => self.step(ctx, |ownership, _| ownership.observe_abroad(record)),
            StreamMessage::Resync => self.step(ctx, |ownership, _| ownership.resync()),
            StreamMessage::Terminate => self.step(ctx, |ownership, _| ownership.terminate()),
            StreamMessage::Link { number, event } => {
                if self.relay.as_ref().is_some_and(|relay| relay.number == number) {
                    self.link_changed(event, ctx);
                }
            }
            #[cfg(test)]
            StreamMessage::Panic => panic!("a test asked for it"),
        }
    }
}
