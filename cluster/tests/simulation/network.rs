//! An unreliable way to the directory.

use std::{collections::BTreeMap, future::pending, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use weir_cluster::*;
use weir_protocol::{Instance, Record, StreamId, Verdict, ownership::Role};

use crate::History;

pub struct Network {
    pub history: Mutex<History>,
    /// Of the nodes that are running.
    pub roles: Mutex<BTreeMap<Instance, Role>>,
    pub start: Instant,
    state: Mutex<State>,
}

struct State {
    rng: fastrand::Rng,
    loss: f64,
    store: MemoryStore,
    wipes: u32,
    frozen_until: BTreeMap<Instance, Instant>,
}

impl Network {
    pub fn new(seed: u64) -> Arc<Self> {
        let state = State {
            rng: fastrand::Rng::with_seed(seed),
            loss: 0.0,
            store: MemoryStore::default(),
            wipes: 0,
            frozen_until: BTreeMap::new(),
        };
        Arc::new(Self {
            history: Mutex::default(),
            roles: Mutex::default(),
            start: Instant::now(),
            state: Mutex::new(state),
        })
    }

    pub fn set_loss(&self, loss: f64) {
        self.state.lock().loss = loss;
    }

    pub fn wipe(&self) {
        let mut state = self.state.lock();
        state.store = MemoryStore::default();
        state.wipes += 1;
    }

    pub fn freeze(&self, node: Instance, time: Duration) {
        self.state.lock().frozen_until.insert(node, Instant::now() + time);
    }

    pub async fn thawed(&self, node: Instance) {
        let until = self.state.lock().frozen_until.get(&node).copied();
        if let Some(until) = until {
            sleep_until(until).await;
        }
    }

    /// One way of one message. Returns whether it arrives.
    pub async fn travel(&self, node: Instance) -> bool {
        self.thawed(node).await;
        let (millis, arrives) = {
            let State { rng, loss, .. } = &mut *self.state.lock();
            let slowest = if rng.f64() < *loss { 4000 } else { 20 };
            (rng.u64(..slowest), rng.f64() >= *loss / 2.0)
        };
        sleep(Duration::from_millis(millis)).await;
        arrives
    }
}

#[derive(Clone)]
pub struct Route {
    network: Arc<Network>,
    node: Instance,
    store: MemoryStore,
    wipes: u32,
}

pub struct Dialer(pub Arc<Network>);

#[async_trait]
impl Connector for Dialer {
    async fn connect(&self, node: Instance) -> Result<Connection, Error> {
        let route = {
            let state = self.0.state.lock();
            Route { network: self.0.clone(), node, store: state.store.clone(), wipes: state.wipes }
        };
        let notices = route.store.connect(node).await?.notices;
        let network = self.0.clone();
        let delayed = notices.then(move |notice| {
            let network = network.clone();
            async move { network.travel(node).await.then_some(notice) }
        });
        // As on TCP, a lost notice is the end of the connection.
        Ok(Connection { directory: Arc::new(route), notices: delayed.scan((), |(), notice| async { notice }).boxed() })
    }
}

impl Route {
    /// The request goes on after its caller has given up, so it may be applied late and out of order.
    async fn call<T: Send + 'static>(
        &self,
        request: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        let Self { network, node, wipes, .. } = self.clone();
        let exchange = async move {
            if !network.travel(node).await || network.state.lock().wipes != wipes {
                return None;
            }
            let answer = request.await;
            network.travel(node).await.then_some(answer)
        };
        match tokio::spawn(exchange).await.unwrap() {
            Some(answer) => answer,
            None => pending().await,
        }
    }
}

#[async_trait]
impl Directory for Route {
    async fn renew(&self, member: &Member) -> Result<Renewal, Error> {
        let store = self.store.clone();
        let member = member.clone();
        self.call(async move { store.renew(&member).await }).await
    }

    async fn leave(&self, instance: Instance) -> Result<(), Error> {
        let store = self.store.clone();
        self.call(async move { store.leave(instance).await }).await
    }

    async fn members(&self) -> Result<Vec<Member>, Error> {
        let store = self.store.clone();
        self.call(async move { store.members().await }).await
    }

    async fn offer(&self, stream: &StreamId, record: Record, grace: Duration) -> Result<Verdict, Error> {
        let store = self.store.clone();
        let stream = stream.clone();
        self.call(async move { store.offer(&stream, record, grace).await }).await
    }

    async fn lookup(&self, stream: &StreamId) -> Result<Option<Record>, Error> {
        let store = self.store.clone();
        let stream = stream.clone();
        self.call(async move { store.lookup(&stream).await }).await
    }

    async fn records(&self) -> Result<Vec<(StreamId, Record)>, Error> {
        self.store.records().await
    }

    async fn swap(
        &self,
        table: Table,
        key: &str,
        expected: Option<&str>,
        new: Option<&str>,
    ) -> Result<Option<String>, Error> {
        self.store.swap(table, key, expected, new).await
    }

    async fn entries(&self, table: Table) -> Result<Vec<(String, String)>, Error> {
        self.store.entries(table).await
    }

    async fn broadcast(&self, message: &NodeMessage) -> Result<(), Error> {
        let store = self.store.clone();
        let message = message.clone();
        self.call(async move { store.broadcast(&message).await }).await
    }
}
