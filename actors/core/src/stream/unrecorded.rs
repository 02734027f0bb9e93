//! The publishes that their application has forbidden to record. A job may ask once the publisher has left.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use weir_cluster::Cluster;
use weir_protocol::Epoch;

const QUESTION: &str = "is_unrecorded";
/// A job asks within seconds of a publish's start.
const MAX_REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Unrecorded(Mutex<VecDeque<Epoch>>);

impl Unrecorded {
    pub fn note(&self, epoch: Epoch) {
        let mut epochs = self.0.lock();
        epochs.truncate(MAX_REMEMBERED - 1);
        epochs.push_front(epoch);
    }

    /// Asks the publish's own node. False if that does not answer.
    pub async fn contains(&self, cluster: &Cluster, epoch: Epoch) -> bool {
        if epoch.node == cluster.me().instance {
            return self.0.lock().contains(&epoch);
        }
        let source = cluster.member(epoch.node).into_iter().collect();
        cluster.ask(source, json!({QUESTION: epoch})).await.answered == [json!(true)]
    }

    pub fn answer(&self, question: &Value) -> Option<Value> {
        let epoch = Epoch::deserialize(&question[QUESTION]).ok()?;
        Some(json!(self.0.lock().contains(&epoch)))
    }
}
