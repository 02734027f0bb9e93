//! The directory of a node that runs alone, or of several nodes in one process.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::stream;
use parking_lot::Mutex;
use tokio::{sync::mpsc, time::Instant};
use weir_protocol::{Instance, Record, SourceState, StreamId, Verdict};

use crate::{
    Connection, Connector, Directory, Error, LEASE, Member, NodeMessage, Notice, REMEMBER, Renewal, Table,
    snapshot::Snapshot,
};

const INBOX: usize = 16_384;

#[derive(Clone, Default)]
pub struct MemoryStore(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    leases: BTreeMap<Instance, (Member, Instant)>,
    records: BTreeMap<StreamId, Stored>,
    entries: BTreeMap<(Table, String), String>,
    inboxes: BTreeMap<Instance, mpsc::Sender<Notice>>,
    snapshot: Option<Arc<Snapshot>>,
}

struct Stored {
    record: Record,
    grace_ends: Instant,
    forget_at: Option<Instant>,
}

impl State {
    fn has_lease(&self, instance: Instance) -> bool {
        self.leases.get(&instance).is_some_and(|(_, expires)| *expires > Instant::now())
    }

    fn find(&self, stream: &StreamId) -> Option<Record> {
        let stored = self.records.get(stream)?;
        let stands = match stored.record.state {
            SourceState::Live => self.has_lease(stored.record.epoch.node),
            SourceState::Lost => stored.grace_ends > Instant::now(),
            SourceState::Ended => false,
        };
        stands.then_some(stored.record)
    }

    fn tell(&mut self, notice: &Notice) {
        self.inboxes.retain(|_, inbox| inbox.try_send(notice.clone()).is_ok());
    }

    fn remove(&mut self, instance: Instance) {
        if self.leases.remove(&instance).is_none() {
            return;
        }
        for stored in self.records.values_mut().filter(|stored| stored.record.epoch.node == instance) {
            stored.forget_at.get_or_insert(Instant::now() + REMEMBER);
        }
        self.tell(&Notice::Left { instance });
    }
}

impl MemoryStore {
    /// One whose `lasting` tables outlive the process, in the file at `path`. This blocks.
    pub fn open(path: PathBuf, lasting: &[Table]) -> Self {
        let (snapshot, entries) = Snapshot::open(path, lasting);
        Self(Arc::new(Mutex::new(State { entries, snapshot: Some(snapshot), ..State::default() })))
    }
}

#[async_trait]
impl Connector for MemoryStore {
    async fn connect(&self, me: Instance) -> Result<Connection, Error> {
        let (sender, mut inbox) = mpsc::channel(INBOX);
        self.0.lock().inboxes.insert(me, sender);
        let notices = Box::pin(stream::poll_fn(move |cx| inbox.poll_recv(cx)));
        Ok(Connection { directory: Arc::new(self.clone()), notices })
    }
}

#[async_trait]
impl Directory for MemoryStore {
    async fn renew(&self, member: &Member) -> Result<Renewal, Error> {
        let mut state = self.0.lock();
        let now = Instant::now();
        let expired: Vec<_> = state.leases.keys().copied().filter(|node| !state.has_lease(*node)).collect();
        expired.into_iter().for_each(|node| state.remove(node));
        state.records.retain(|_, stored| stored.forget_at.is_none_or(|at| at > now));
        let before = state.leases.insert(member.instance, (member.clone(), now + LEASE)).map(|(before, _)| before);
        if before.as_ref() != Some(member) {
            state.tell(&Notice::Member { member: member.clone() });
        }
        Ok(if before.is_some() { Renewal::Extended } else { Renewal::Joined })
    }

    async fn leave(&self, instance: Instance) -> Result<(), Error> {
        self.0.lock().remove(instance);
        let snapshot = self.0.lock().snapshot.clone();
        if let Some(snapshot) = snapshot {
            snapshot.save().await;
        }
        Ok(())
    }

    async fn members(&self) -> Result<Vec<Member>, Error> {
        Ok(self.0.lock().leases.values().map(|(member, _)| member.clone()).collect())
    }

    async fn offer(&self, stream: &StreamId, record: Record, grace: Duration) -> Result<Verdict, Error> {
        let mut state = self.0.lock();
        let now = Instant::now();
        let stored = state.records.get(stream).map(|stored| stored.record);
        if let Some(winner) = stored.filter(|stored| *stored > record) {
            return Ok(Verdict::Outranked(winner));
        }
        let is_live = record.state == SourceState::Live;
        if is_live && !state.has_lease(record.epoch.node) {
            return Err(Error("this node has no lease".into()));
        }
        let previous = state.find(stream);
        let is_new = stored != Some(record);
        if is_new || is_live {
            let forget_at = (!is_live).then(|| now + grace + REMEMBER);
            state.records.insert(stream.clone(), Stored { record, grace_ends: now + grace, forget_at });
        }
        if is_new {
            state.tell(&Notice::Record { stream: stream.clone(), record });
        }
        Ok(Verdict::Stored { previous })
    }

    async fn lookup(&self, stream: &StreamId) -> Result<Option<Record>, Error> {
        let state = self.0.lock();
        let is_listed =
            |record: &Record| record.state == SourceState::Live && state.leases.contains_key(&record.epoch.node);
        Ok(state.find(stream).or_else(|| state.records.get(stream).map(|stored| stored.record).filter(is_listed)))
    }

    async fn records(&self) -> Result<Vec<(StreamId, Record)>, Error> {
        Ok(self.0.lock().records.iter().map(|(stream, stored)| (stream.clone(), stored.record)).collect())
    }

    async fn swap(
        &self,
        table: Table,
        key: &str,
        expected: Option<&str>,
        new: Option<&str>,
    ) -> Result<Option<String>, Error> {
        let State { entries, snapshot, .. } = &mut *self.0.lock();
        let key = (table, key.to_owned());
        if entries.get(&key).map(String::as_str) != expected {
            return Ok(entries.get(&key).cloned());
        }
        if let Some(snapshot) = snapshot.as_ref().filter(|_| new != expected) {
            snapshot.note(table, &key.1, new);
        }
        Ok(match new {
            Some(new) => entries.insert(key, new.into()),
            None => entries.remove(&key),
        })
    }

    async fn entries(&self, table: Table) -> Result<Vec<(String, String)>, Error> {
        let state = self.0.lock();
        Ok(state
            .entries
            .iter()
            .filter(|((of, _), _)| *of == table)
            .map(|((_, key), text)| (key.clone(), text.clone()))
            .collect())
    }

    async fn broadcast(&self, message: &NodeMessage) -> Result<(), Error> {
        self.0.lock().tell(&Notice::Message { message: message.clone() });
        Ok(())
    }
}
