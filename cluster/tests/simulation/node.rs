//! A node with one stream. It stands where the stream actor does, and checks each effect.

use std::{cell::OnceCell, rc::Rc, sync::Arc, time::Duration};

use tokio::{
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    task::{JoinHandle, JoinSet, spawn_local},
    time::{Instant, sleep_until},
};
use weir_cluster::{Cluster, Event, Member};
use weir_protocol::{Epoch, Instance, Lookup, Record, StreamId, Verdict, ownership::*};

use crate::network::{Dialer, Network};

const GRACE: Duration = Duration::from_secs(10);
const LINK_CHECK: Duration = Duration::from_millis(500);

pub enum Input {
    Publish,
    Leave { finished: bool },
    Watch,
}

type Step = Box<dyn FnOnce(&mut Driver, Now)>;

enum Answer {
    Lookup(Lookup),
    Offer(Record, Verdict),
}

fn stream() -> StreamId {
    "a".parse().unwrap()
}

/// Dropping it is a crash.
pub struct SimNode {
    pub instance: Instance,
    network: Arc<Network>,
    inputs: UnboundedSender<Input>,
    cluster: Rc<OnceCell<Cluster>>,
    task: JoinHandle<()>,
}

impl SimNode {
    pub fn start(network: &Arc<Network>, rng: &mut fastrand::Rng) -> Self {
        let instance = Instance(rng.u64(..));
        let (inputs, receiver) = unbounded_channel();
        let cluster = Rc::new(OnceCell::new());
        // Half of the clocks agree exactly, which is how two nodes come to mint the same time.
        let skew_micros = if rng.bool() { 0 } else { rng.u64(..5_000_000) };
        network.roles.lock().insert(instance, Role::Vacant);
        let task = spawn_local(run(network.clone(), instance, skew_micros, receiver, cluster.clone()));
        Self { instance, network: network.clone(), inputs, cluster, task }
    }

    pub fn send(&self, input: Input) {
        self.inputs.send(input).expect("the node failed a check");
    }

    pub fn role(&self) -> Role {
        self.network.roles.lock()[&self.instance]
    }

    pub async fn lookup(&self) -> Lookup {
        self.cluster.get().unwrap().lookup(&stream()).await
    }
}

impl Drop for SimNode {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || !self.task.is_finished(), "the node failed a check");
        self.task.abort();
        self.network.roles.lock().remove(&self.instance);
    }
}

async fn run(
    network: Arc<Network>,
    me: Instance,
    skew_micros: u64,
    mut inputs: UnboundedReceiver<Input>,
    shared: Rc<OnceCell<Cluster>>,
) {
    let member = Member {
        instance: me,
        id: me.to_string(),
        url: String::new(),
        version: String::new(),
        draining: false,
        settings: None,
        site: None,
        key: String::new(),
    };
    let (cluster, supervisor) = Cluster::join(Arc::new(Dialer(network.clone())), member, GRACE).await;
    let mut events = shared.get_or_init(|| cluster.clone()).events();
    let mut supervisor = std::pin::pin!(supervisor);
    let config = Config { me, grace: GRACE, has_upstream: false };
    let mut driver = Driver {
        network,
        me,
        skew_micros,
        cluster,
        ownership: Ownership::new(config),
        calls: JoinSet::new(),
        publisher: None,
        fed_by: None,
    };
    let mut tickets = (0..).map(Ticket);
    let mut link_check = Instant::now();
    loop {
        let wake_at = driver.ownership.deadline().map_or(link_check, |deadline| link_check.min(deadline.into()));
        let step: Step = tokio::select! {
            biased;
            () = &mut supervisor => unreachable!("the node never leaves"),
            Some(input) = inputs.recv() => {
                let ticket = tickets.next().unwrap();
                Box::new(move |driver, now| driver.input(input, ticket, now))
            }
            Ok(event) = events.recv() => Box::new(move |driver, _| match event {
                Event::Record(_, record) if driver.exists() => driver.ownership.observe(record),
                Event::Resynced => driver.ownership.resync(),
                _ => {}
            }),
            Some(answer) = driver.calls.join_next() => Box::new(|driver, now| match answer.unwrap() {
                Answer::Lookup(found) => driver.ownership.looked_up(found, now),
                Answer::Offer(record, verdict) => driver.ownership.offered(record, verdict, now),
            }),
            () = sleep_until(wake_at) => {
                link_check = Instant::now() + LINK_CHECK;
                Box::new(Driver::tick)
            }
        };
        driver.network.thawed(me).await;
        let now = driver.now();
        step(&mut driver, now);
        while let Some(effect) = driver.ownership.next_effect() {
            driver.carry_out(effect);
        }
        assert_eq!(
            driver.publisher.is_some(),
            matches!(driver.ownership.role(), Role::Source { .. }),
            "a publisher writes without being the source"
        );
        driver.network.roles.lock().insert(me, driver.ownership.role());
    }
}

struct Driver {
    network: Arc<Network>,
    me: Instance,
    skew_micros: u64,
    cluster: Cluster,
    ownership: Ownership,
    calls: JoinSet<Answer>,
    publisher: Option<Ticket>,
    /// The epoch that the current viewers were last given.
    fed_by: Option<Epoch>,
}

impl Driver {
    fn now(&self) -> Now {
        Now {
            instant: Instant::now().into(),
            unix_micros: self.network.start.elapsed().as_micros() as u64 + self.skew_micros,
        }
    }

    /// A node has no actor for a stream that nobody wants.
    fn exists(&self) -> bool {
        self.ownership.role() != Role::Vacant || !self.calls.is_empty()
    }

    fn input(&mut self, input: Input, ticket: Ticket, now: Now) {
        match input {
            Input::Publish => self.ownership.publisher_arrived(ticket, now),
            Input::Leave { finished } => self
                .publisher
                .take()
                .into_iter()
                .for_each(|ticket| self.ownership.publisher_left(ticket, finished, now)),
            Input::Watch => self.ownership.demand(),
        }
    }

    /// A link is up while its source still holds that epoch.
    fn tick(&mut self, now: Now) {
        self.ownership.tick(now);
        if let Role::Relay { epoch: Some(epoch), .. } = self.ownership.role() {
            let source = self.network.roles.lock().get(&epoch.node).copied();
            if source.is_some_and(|role| role.epoch() == Some(epoch)) {
                self.ownership.link_up()
            } else {
                self.ownership.link_down(now)
            }
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        let cluster = self.cluster.clone();
        match effect {
            Effect::Lookup => {
                drop(self.calls.spawn_local(async move { Answer::Lookup(cluster.lookup(&stream()).await) }))
            }
            Effect::Offer(record) => drop(
                self.calls.spawn_local(async move { Answer::Offer(record, cluster.offer(&stream(), record).await) }),
            ),
            Effect::Admit(ticket, epoch) => {
                assert_eq!(self.publisher.replace(ticket), None, "two publishers write on one node");
                assert_eq!(
                    self.network.history.lock().admitted.insert(epoch, self.me),
                    None,
                    "{epoch} has a second source"
                );
                self.feed_from(epoch);
            }
            Effect::Evict(ticket, _) => {
                self.publisher.take_if(|current| *current == ticket);
                self.network.history.lock().evictions += 1;
            }
            Effect::Connect(Route::Follow(epoch)) => self.feed_from(epoch),
            Effect::Connect(_) => {}
            Effect::End(_) | Effect::Finish => self.fed_by = None,
        }
    }

    fn feed_from(&mut self, epoch: Epoch) {
        assert!(self.fed_by.replace(epoch) < Some(epoch), "viewers went back to {epoch}");
    }
}
