//! One node's handle on the cluster.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::{
    sync::{Notify, broadcast},
    time::{Instant, timeout},
};
use weir_protocol::{Instance, Lookup, Record, SourceState, StreamId, Verdict};

use crate::{Directory, Error, Member, NodeMessage, Notice, SharedSettings, replicated::WeakTable};

/// A directory that takes longer than this is treated as away, so that nobody waits on a hung one.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// A renewal takes several round trips, and nobody waits for it.
pub(crate) const RENEW_TIMEOUT: Duration = Duration::from_secs(4);
const EVENT_BACKLOG: usize = 16_384;
/// Past this, records of streams that are over are not kept for a directory that is away.
const MAX_OWED: usize = 100_000;

#[derive(Debug, Clone)]
pub enum Event {
    Record(StreamId, Record),
    /// A node joined, or its description changed.
    Member(Member),
    Left(Member),
    /// Another node has told all nodes something.
    Announced(Announced),
    /// The directory is back, and announcements may have been missed.
    Resynced,
    /// A record of another site's directory.
    Abroad(StreamId, Record),
    /// The nodes of the other sites have changed.
    Sites,
}

/// What a node tells all others through the directory, at most once. Its fields tell it from other kinds.
pub trait Announcement: Serialize + DeserializeOwned {}

#[derive(Debug, Clone)]
pub struct Announced(Value);

impl Announced {
    /// `None` if it is of another kind.
    pub fn read<T: Announcement>(&self) -> Option<T> {
        T::deserialize(&self.0).ok()
    }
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
    pub replicated: Mutex<Vec<WeakTable>>,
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
    strays: BTreeMap<Instance, Member>,
    abroad: BTreeMap<Instance, Member>,
}

impl Cluster {
    /// It is not joined yet.
    pub(crate) fn new(me: Member, grace: Duration) -> Self {
        let state = State {
            me,
            directory: None,
            members: BTreeMap::new(),
            owed: BTreeMap::new(),
            settled_at: Instant::now(),
            has_left: false,
            absent: BTreeSet::new(),
            strays: BTreeMap::new(),
            abroad: BTreeMap::new(),
        };
        Self(Arc::new(Shared {
            state: Mutex::new(state),
            events: broadcast::channel(EVENT_BACKLOG).0,
            nudge: Notify::new(),
            replicated: Mutex::default(),
            grace,
            calls: AtomicU64::new(0),
            failures: AtomicU64::new(0),
        }))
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

    /// Nodes whose lease has run out, and which may have lost only the directory. Whoever finds one dead forgets it.
    pub fn strays(&self) -> Vec<Member> {
        self.0.state.lock().strays.values().cloned().collect()
    }

    /// For one that had left before this node joined.
    pub fn add_stray(&self, member: Member) {
        if self.member(member.instance).is_none() {
            self.0.state.lock().strays.insert(member.instance, member);
        }
    }

    pub fn forget_stray(&self, instance: Instance) {
        self.0.state.lock().strays.remove(&instance);
    }

    /// A member or a stray.
    pub fn at_home(&self, instance: Instance) -> Option<Member> {
        self.member(instance).or_else(|| self.0.state.lock().strays.get(&instance).cloned())
    }

    /// The nodes of the other sites, as they were last heard of.
    pub fn abroad(&self) -> Vec<Member> {
        self.0.state.lock().abroad.values().cloned().collect()
    }

    pub fn member_abroad(&self, instance: Instance) -> Option<Member> {
        self.0.state.lock().abroad.get(&instance).cloned()
    }

    pub fn set_abroad(&self, nodes: impl IntoIterator<Item = Member>) {
        self.0.state.lock().abroad = nodes.into_iter().map(|node| (node.instance, node)).collect();
        self.emit(Event::Sites);
    }

    /// Tells this node's parts of another site's record.
    pub fn hear_abroad(&self, stream: StreamId, record: Record) {
        self.emit(Event::Abroad(stream, record));
    }

    pub async fn records(&self) -> Result<Vec<(StreamId, Record)>, Error> {
        self.call(|directory| async move { directory.records().await }).await
    }

    /// What this node would put back in the directory, unless the stream is over.
    pub fn own_record(&self, stream: &StreamId) -> Option<Record> {
        self.0.state.lock().owed.get(stream).copied().filter(|record| record.state != SourceState::Ended)
    }

    /// Whether the directory answers, and every node has had the time to return to it after an outage.
    pub fn is_settled(&self) -> bool {
        let state = self.0.state.lock();
        state.directory.is_some() && Instant::now() >= state.settled_at
    }

    pub fn stats(&self) -> Stats {
        let connected = self.0.state.lock().directory.is_some();
        Stats { connected, calls: self.0.calls.load(Relaxed), failures: self.0.failures.load(Relaxed) }
    }

    pub fn announce_draining(&self) {
        self.0.state.lock().me.draining = true;
        self.0.nudge.notify_one();
    }

    pub fn announce_settings(&self, settings: SharedSettings) {
        let settings = Some(Arc::new(settings));
        if std::mem::replace(&mut self.0.state.lock().me.settings, settings.clone()) != settings {
            self.0.nudge.notify_one();
        }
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

    pub async fn announce(&self, announcement: &impl Announcement) -> Result<(), Error> {
        let body = serde_json::to_value(announcement).map_err(|error| Error(error.to_string()))?;
        let message = NodeMessage { from: self.me().instance, body };
        self.call(|directory| async move { directory.broadcast(&message).await }).await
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
                state.strays.remove(&member.instance);
                let before = state.members.insert(member.instance, member.clone());
                (before.as_ref() != Some(&member)).then_some(Event::Member(member))
            }
            Notice::Left { instance } => {
                let left = state.members.remove(&instance);
                let is_stray = |member: &Member| !member.draining && instance != state.me.instance;
                if let Some(stray) = left.clone().filter(is_stray) {
                    state.strays.insert(instance, stray);
                }
                left.map(Event::Left)
            }
            Notice::Message { message: NodeMessage { from, body } } => {
                (from != state.me.instance).then_some(Event::Announced(Announced(body)))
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
