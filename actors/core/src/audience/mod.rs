//! HLS viewers, who have no connection and whose requests go to any node.
//!
//! Each node notes the viewers that it serves, and tells each one's home node, which lists it as a session.

mod home;
mod sighting;
mod visits;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use serde_json::Value;
use tokio::time::sleep;
use weir_protocol::Instance;

pub use self::home::FACE;
use self::{home::Home, sighting::Sighting, visits::Visits};
use crate::{access::Gate, peers::CALL_TIMEOUT, session::Sessions, task};

const TOPIC: &str = "viewers";
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const SIGHTINGS_PER_CALL: usize = 5000;

pub struct Audience {
    pub(crate) visits: Visits,
    home: Home,
    gate: Arc<Gate>,
}

impl Audience {
    /// The reports are made on `worker`.
    pub fn start(gate: Arc<Gate>, sessions: Arc<Sessions>, worker: &actix::ArbiterHandle) -> Arc<Self> {
        let audience = Arc::new(Self { visits: Visits::default(), home: Home::new(gate.clone(), sessions), gate });
        let reporting = audience.clone();
        worker.spawn_fn(|| drop(task::spawn(reporting.keep_reporting())));
        audience
    }

    /// Answers another node's call. `None` if it is not about viewers.
    pub fn answer(&self, topic: &str, body: &[u8]) -> Option<Value> {
        self.home.receive((topic == TOPIC).then(|| serde_json::from_slice(body).ok())??);
        Some(Value::Null)
    }

    async fn keep_reporting(self: Arc<Self>) {
        let mut known = Vec::new();
        loop {
            sleep(REPORT_INTERVAL).await;
            let homes = self.gate.peers.homes();
            let have_moved = std::mem::replace(&mut known, homes.nodes.clone()) != known;
            self.home.expire(|viewer| have_moved && homes.of(viewer).is_some());
            let mut reports = BTreeMap::<Option<Instance>, Vec<Sighting>>::new();
            for sighting in self.visits.take_due(have_moved) {
                reports.entry(homes.of(sighting.viewer)).or_default().push(sighting);
            }
            self.home.receive(reports.remove(&None).unwrap_or_default());
            let calls = reports.iter().filter_map(|(home, sightings)| Some(((*home)?, sightings)));
            // A call that fails moves the homes, and so all viewers are reported again.
            join_all(calls.map(async |(home, sightings)| {
                for part in sightings.chunks(SIGHTINGS_PER_CALL) {
                    self.gate.peers.call::<()>(home, TOPIC, &part, CALL_TIMEOUT).await?;
                }
                Some(())
            }))
            .await;
        }
    }
}
