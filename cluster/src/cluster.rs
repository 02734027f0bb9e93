//! One node's handle on the cluster.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    sync::{Notify, broadcast, mpsc},
    time::{Instant, timeout, timeout_at},
};
use weir_protocol::{Instance, Lookup, Record, SourceState, StreamId, Verdict};

use crate::{Connector, Directory, Error, Member, NodeMessage, Notice, supervisor};

/// A directory that takes longer than this is treated as away, so that nobody waits on a hung one.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// A renewal takes several round trips, and nobody waits for it.
pub(crate) const RENEW_TIMEOUT: Duration = Duration::from_secs(4);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const EVENT_BACKLOG: usize = 16_384;
/// Past this, records of streams that are over are not kept for a directory that is away.
const MAX_OWED: usize = 100_000;

#[derive(Debug, Clone)]
pub enum Event {
    Record(StreamId, Record),
    /// A node joined, or its description changed.
    Member(Member),
    Left(Member),
    Question(Question),
    /// The directory is back, and announcements may have been missed.
    Resynced,
}

#[derive(Debug, Clone)]
pub struct Question {
    pub body: Value,
    from: Instance,
    number: u64,
}

#[derive(Debug, Default)]
pub struct Answers {
    pub answered: Vec<Value>,
    pub unreachable: Vec<Member>,
}

#[derive(Debug, Clone, Copy)]
pub struct Stats {
    pub connected: bool,
    pub calls: u64,
    pub failures: u64,
}

#[derive(Clone)]
pub struct Cluster(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub state: Mutex<State>,
    pub events: broadcast::Sender<Event>,
    /// Wakes the supervisor: a call failed, or this node's description changed.
    pub nudge: Notify,
    grace: Duration,
    calls: AtomicU64,
    failures: AtomicU64,
}

pub(crate) struct State {
    pub me: Member,
    pub directory: Option<Arc<dyn Directory>>,
    /// Kept through an outage, since relays need the addresses.
    pub members: BTreeMap<Instance, Member>,
    /// What to offer again when the directory returns: this node's live records, and any that it never confirmed.
    pub owed: BTreeMap<StreamId, Record>,
    /// Until then a missing record may be one that its node has not put back yet.
    pub settled_at: Instant,
    pub has_left: bool,
    /// Members that a returning directory did not list. Most are about to join again.
    pub absent: BTreeSet<Instance>,
    questions: BTreeMap<u64, mpsc::Sender<NodeMessage>>,
    next_question: u64,
}

impl Cluster {
    /// Returns after the first attempt to join, whether or not it worked, along with the task that
    /// keeps the node joined. Dropping that task is a crash, as far as the cluster can tell.
    pub async fn join(connector: Arc<dyn Connector>, me: Member, grace: Duration) -> (Self, impl Future<Output = ()>) {
        let state = State {
            me,
            directory: None,
            members: BTreeMap::new(),
            owed: BTreeMap::new(),
            settled_at: Instant::now(),
            has_left: false,
            absent: BTreeSet::new(),
            questions: BTreeMap::new(),
            next_question: 0,
        };
        let cluster = Self(Arc::new(Shared {
            state: Mutex::new(state),
            events: broadcast::channel(EVENT_BACKLOG).0,
            nudge: Notify::new(),
            grace,
            calls: AtomicU64::new(0),
            failures: AtomicU64::new(0),
        }));
        let first = supervisor::connect(&cluster, &*connector).await;
        (cluster.clone(), supervisor::run(cluster, connector, first))
    }

    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.0.events.subscribe()
    }

    pub fn me(&self) -> Member {
        self.0.state.lock().me.clone()
    }

    /// From this node's own copy of the membership, without a call.
    pub fn member(&self, instance: Instance) -> Option<Member> {
        let state = self.0.state.lock();
        if instance == state.me.instance { Some(state.me.clone()) } else { state.members.get(&instance).cloned() }
    }

    /// The other nodes.
    pub fn peers(&self) -> Vec<Member> {
        let state = self.0.state.lock();
        state.members.values().filter(|member| member.instance != state.me.instance).cloned().collect()
    }

    pub fn stats(&self) -> Stats {
        let connected = self.0.state.lock().directory.is_some();
        Stats { connected, calls: self.0.calls.load(Relaxed), failures: self.0.failures.load(Relaxed) }
    }

    pub fn announce_draining(&self) {
        self.0.state.lock().me.draining = true;
        self.0.nudge.notify_one();
    }

    pub async fn leave(&self) {
        let me = {
            let mut state = self.0.state.lock();
            state.has_left = true;
            state.me.instance
        };
        // If this fails, the lease runs out instead.
        let _ = self.call(|directory| async move { directory.leave(me).await }).await;
    }

    pub async fn offer(&self, stream: &StreamId, record: Record) -> Verdict {
        self.0.state.lock().owe(stream, record);
        self.offer_again(stream, record).await
    }

    pub(crate) async fn offer_again(&self, stream: &StreamId, record: Record) -> Verdict {
        let grace = self.0.grace;
        let verdict = self.call(|directory| async move { directory.offer(stream, record, grace).await }).await;
        match verdict {
            Ok(Verdict::Stored { .. }) => self.0.state.lock().settle(stream, record),
            Ok(Verdict::Outranked(winner)) => self.0.state.lock().settle(stream, winner),
            Ok(Verdict::Unavailable) | Err(_) => {}
        }
        verdict.unwrap_or(Verdict::Unavailable)
    }

    pub async fn lookup(&self, stream: &StreamId) -> Lookup {
        match self.call(|directory| async move { directory.lookup(stream).await }).await {
            Ok(Some(record)) => Lookup::Found(record),
            Ok(None) if Instant::now() >= self.0.state.lock().settled_at => Lookup::Missing,
            Ok(None) | Err(_) => Lookup::Unavailable,
        }
    }

    /// Puts a question to other nodes, and waits until each has answered or the time is up.
    pub async fn ask(&self, mut nodes: Vec<Member>, body: Value) -> Answers {
        let mut answered = Vec::new();
        if nodes.is_empty() {
            return Answers::default();
        }
        let (sender, mut answers) = mpsc::channel(nodes.len());
        let message = {
            let mut state = self.0.state.lock();
            state.questions.retain(|_, asker| !asker.is_closed());
            state.next_question += 1;
            let number = state.next_question;
            state.questions.insert(number, sender);
            NodeMessage { from: state.me.instance, number, is_answer: false, body }
        };
        // Not as a broadcast, since every node that hears a question acts on it.
        let send = async |directory: Arc<dyn Directory>| {
            try_join_all(nodes.iter().map(|node| directory.send(Some(node.instance), &message))).await
        };
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        if self.call(send).await.is_ok() {
            while !nodes.is_empty()
                && let Ok(Some(answer)) = timeout_at(deadline, answers.recv()).await
            {
                nodes.retain(|node| node.instance != answer.from);
                answered.push(answer.body);
            }
        }
        Answers { answered, unreachable: nodes }
    }

    /// Tells every other node something, as a question that wants no answer.
    pub async fn broadcast(&self, body: Value) -> Result<(), Error> {
        let message = NodeMessage { from: self.me().instance, number: 0, is_answer: false, body };
        self.call(|directory| async move { directory.send(None, &message).await }).await
    }

    pub async fn answer(&self, question: &Question, body: Value) {
        let message = NodeMessage { from: self.me().instance, number: question.number, is_answer: true, body };
        // If this fails, the asker lists this node as unreachable.
        let _ = self.call(|directory| async move { directory.send(Some(question.from), &message).await }).await;
    }

    /// Fails at once while the directory is away. Any failure makes the supervisor reconnect.
    pub(crate) async fn call<T, F>(&self, call: impl FnOnce(Arc<dyn Directory>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        self.call_within(CALL_TIMEOUT, call).await
    }

    pub(crate) async fn call_within<T, F>(
        &self,
        limit: Duration,
        call: impl FnOnce(Arc<dyn Directory>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let directory = self.0.state.lock().directory.clone().ok_or_else(|| Error("not connected".into()))?;
        let result = self.bounded(limit, call(directory.clone())).await;
        if let Err(error) = &result
            && self.0.state.lock().directory.take_if(|current| Arc::ptr_eq(current, &directory)).is_some()
        {
            tracing::warn!(%error, "a directory call failed");
            self.0.nudge.notify_one();
        }
        result
    }

    pub(crate) async fn bounded<T>(
        &self,
        limit: Duration,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.0.calls.fetch_add(1, Relaxed);
        let result = timeout(limit, call).await.unwrap_or_else(|_| Err(Error(format!("no answer within {limit:?}"))));
        self.0.failures.fetch_add(result.is_err().into(), Relaxed);
        result
    }

    pub(crate) fn receive(&self, notice: Notice) {
        let mut state = self.0.state.lock();
        let event = match notice {
            Notice::Record { stream, record } => {
                state.settle(&stream, record);
                Some(Event::Record(stream, record))
            }
            Notice::Member { member } => {
                state.absent.remove(&member.instance);
                let before = state.members.insert(member.instance, member.clone());
                (before.as_ref() != Some(&member)).then_some(Event::Member(member))
            }
            Notice::Left { instance } => state.members.remove(&instance).map(Event::Left),
            Notice::Message { message } if message.is_answer => {
                // An answer that comes late, or unasked, is dropped.
                let _ = state.questions.get(&message.number).map(|asker| asker.try_send(message));
                None
            }
            Notice::Message { message: NodeMessage { from, number, body, .. } } => {
                (from != state.me.instance).then_some(Event::Question(Question { body, from, number }))
            }
        };
        event.into_iter().for_each(|event| self.emit(event));
    }

    pub(crate) fn emit(&self, event: Event) {
        // Nobody listens before the node has started.
        let _ = self.0.events.send(event);
    }
}

impl State {
    fn owe(&mut self, stream: &StreamId, record: Record) {
        if record.state != SourceState::Live && self.owed.len() >= MAX_OWED {
            return self.settle(stream, record);
        }
        let owed = self.owed.entry(stream.clone()).or_insert(record);
        *owed = record.max(*owed);
    }

    /// The directory is known to hold `held`.
    fn settle(&mut self, stream: &StreamId, held: Record) {
        if self.owed.get(stream).is_some_and(|owed| *owed < held || *owed == held && held.state != SourceState::Live) {
            self.owed.remove(stream);
        }
    }
}
