//! HLS viewers, who have no connection and whose requests go to any node.
//!
//! Each node notes the viewers that it serves, and tells each one's home node, which lists it as a session.

mod home;
mod sighting;
mod visits;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use weir_protocol::Instance;

pub use self::home::FACE;
use self::{home::Home, sighting::Sighting, visits::Visits};
use crate::{
    access::Gate,
    peers::{Peers, Question},
    session::Sessions,
    task,
};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const SIGHTINGS_PER_CALL: usize = 5000;

/// Tells a home of its viewers.
#[derive(Serialize, Deserialize)]
struct Sightings(Vec<Sighting>);

impl Question for Sightings {
    const NAME: &'static str = "viewers";
    type Answer = ();
}

pub struct Audience {
    pub(crate) visits: Visits,
    home: Home,
    gate: Arc<Gate>,
}

impl Audience {
    /// The reports are made on `worker`.
    pub fn start(gate: Arc<Gate>, sessions: Arc<Sessions>, peers: &Peers, worker: &actix::ArbiterHandle) -> Arc<Self> {
        let audience = Arc::new(Self { visits: Visits::default(), home: Home::new(gate.clone(), sessions), gate });
        peers.answer(&audience, async |audience, Sightings(sightings)| {
            audience.home.receive(sightings);
            Ok(())
        });
        let reporting = audience.clone();
        worker.spawn_fn(|| drop(task::spawn(reporting.keep_reporting())));
        audience
    }

    async fn keep_reporting(self: Arc<Self>) {
        let mut known = Vec::new();
        loop {
            sleep(REPORT_INTERVAL).await;
            let homes = self.gate.homes.current();
            let have_moved = std::mem::replace(&mut known, homes.nodes.clone()) != known;
            self.home.expire(|viewer| have_moved && homes.of(viewer).is_some());
            let mut reports = BTreeMap::<Option<Instance>, Vec<Sighting>>::new();
            for sighting in self.visits.take_due(have_moved) {
                reports.entry(homes.of(sighting.viewer)).or_default().push(sighting);
            }
            self.home.receive(reports.remove(&None).unwrap_or_default());
            let calls = reports.into_iter().filter_map(|(home, sightings)| Some((home?, sightings)));
            // A call that fails moves the homes, and so all viewers are reported again.
            join_all(calls.map(async |(home, mut sightings)| {
                while !sightings.is_empty() {
                    let part = sightings.drain(..sightings.len().min(SIGHTINGS_PER_CALL)).collect();
                    self.gate.homes.ask(home, &Sightings(part)).await.ok()?;
                }
                Some(())
            }))
            .await;
        }
    }
}
