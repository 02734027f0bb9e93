//! Nodes that have lost the directory and not the other nodes. Their streams exist, and can be relayed.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::broadcast::{Receiver, error::RecvError},
    time::{Instant, timeout_at},
};
use weir_cluster::{Event, Member};
use weir_protocol::{Lookup, Record, StreamId, auth::origin_of};

use crate::{
    context::NodeContext,
    peers::{IsAlive, Question},
    task,
};

const PROBE_EVERY: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
struct RecordOf(StreamId);

impl Question for RecordOf {
    const NAME: &'static str = "record";
    type Answer = Option<Record>;
}

#[derive(Serialize, Deserialize)]
struct ListStrays;

impl Question for ListStrays {
    const NAME: &'static str = "strays";
    type Answer = Vec<Member>;
}

/// Call it before the cluster's supervisor runs.
pub fn start(node: &Arc<NodeContext>) {
    node.peers.answer(node, async |node, RecordOf(stream)| Ok(node.cluster.own_record(&stream)));
    node.peers.answer(node, async |node, ListStrays| Ok(node.cluster.strays()));
    task::spawn(keep_probing(node.clone(), node.cluster.events()));
}

/// Finds a stream's source, in any site.
pub async fn lookup(node: &NodeContext, stream: &StreamId) -> Lookup {
    let at_home = lookup_at_home(node, stream).await;
    let found = node.sites.resolve(stream, at_home);
    if found != Lookup::Unavailable || at_home != Lookup::Missing {
        return found;
    }
    // Renditions are made where their stream is, so a site that is out of reach has none of a stream that is not.
    let origin = origin_of(stream);
    let has_origin = origin != *stream
        && matches!(node.sites.resolve(&origin, lookup_at_home(node, &origin).await), Lookup::Found(_));
    if has_origin { Lookup::Missing } else { found }
}

/// Looks in the directory, or else on a node that has dropped out of it.
pub async fn lookup_at_home(node: &NodeContext, stream: &StreamId) -> Lookup {
    let listed = node.cluster.lookup(stream).await;
    if listed != Lookup::Missing {
        return listed;
    }
    let question = RecordOf(stream.clone());
    let strays = node.cluster.strays();
    let answers = join_all(strays.iter().map(|stray| node.peers.ask_member(stray, &question))).await;
    match answers.iter().flatten().flatten().max() {
        Some(record) => Lookup::Found(*record),
        None if answers.iter().any(Result::is_err) => Lookup::Unavailable,
        None => Lookup::Missing,
    }
}

/// A node that answers neither the directory nor this node is taken for dead.
async fn keep_probing(node: Arc<NodeContext>, mut events: Receiver<Event>) {
    let mut due = Instant::now() + PROBE_EVERY;
    loop {
        match timeout_at(due, events.recv()).await {
            Ok(Ok(Event::Resynced)) => learn(&node).await,
            Ok(Ok(Event::Left(_)) | Err(RecvError::Lagged(_))) | Err(_) => {}
            Ok(Ok(_)) => continue,
            Ok(Err(RecvError::Closed)) => return,
        }
        let probe = async |stray: Member| {
            let is_silent = async || node.peers.ask_member(&stray, &IsAlive).await.is_err();
            if is_silent().await && is_silent().await {
                node.cluster.forget_stray(stray.instance);
            }
        };
        join_all(node.cluster.strays().into_iter().map(probe)).await;
        due = Instant::now() + PROBE_EVERY;
    }
}

/// Asks a few of the others, which may have been there for longer.
async fn learn(node: &NodeContext) {
    let mut peers = node.cluster.peers();
    fastrand::shuffle(&mut peers);
    let answers = join_all(peers.iter().take(3).map(|peer| node.peers.ask_member(peer, &ListStrays))).await;
    answers.into_iter().flatten().flatten().for_each(|stray| node.cluster.add_stray(stray));
}
