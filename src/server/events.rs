//! Passes the cluster's announcements to the parts that they are for.

use std::sync::Arc;

use tokio::sync::broadcast::{Receiver, error::RecvError};
use weir_cluster::Event;

use crate::admin::Admin;

pub async fn dispatch(mut events: Receiver<Event>, admin: Arc<Admin>) {
    loop {
        match events.recv().await {
            Ok(Event::Record(stream, record)) => admin.streams.observe(&stream, record),
            Ok(Event::Resynced) | Err(RecvError::Lagged(_)) => {
                admin.streams.resync();
                admin.coordinator.resync();
            }
            Ok(Event::Abroad(stream, record)) => admin.streams.observe_abroad(&stream, record),
            Ok(Event::Announced(_) | Event::Sites) => {}
            Ok(Event::Member(member)) => {
                tracing::debug!(?member, member.draining, "a node joined or changed");
                admin.lost_nodes.forget(&member);
            }
            Ok(Event::Left(member)) => {
                tracing::info!(?member, "a node left");
                admin.lost_nodes.note(&member, &admin.node.cluster);
                admin.coordinator.node_left();
            }
            Err(RecvError::Closed) => return,
        }
    }
}
