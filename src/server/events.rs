//! Passes the cluster's announcements and questions to the parts that they are for.

use std::sync::Arc;

use serde::Deserialize;
use tokio::sync::{
    Semaphore,
    broadcast::{Receiver, error::RecvError},
};
use weir_cluster::{Event, Question};
use weir_core::task;

use crate::admin::Admin;

/// Beyond this many at once, questions go unanswered.
const CONCURRENT_ANSWERS: usize = 4096;

pub async fn dispatch(mut events: Receiver<Event>, admin: Arc<Admin>) {
    let answering = Arc::new(Semaphore::new(CONCURRENT_ANSWERS));
    loop {
        match events.recv().await {
            Ok(Event::Record(stream, record)) => admin.streams.observe(&stream, record),
            Ok(Event::Resynced) | Err(RecvError::Lagged(_)) => {
                admin.streams.resync();
                admin.coordinator.resync();
            }
            Ok(Event::Question(question)) => answer(&admin, &answering, question),
            Ok(Event::Member(member)) => tracing::debug!(?member, member.draining, "a node joined or changed"),
            Ok(Event::Left(member)) => {
                tracing::info!(?member, "a node left");
                admin.coordinator.node_left();
            }
            Err(RecvError::Closed) => return,
        }
    }
}

fn answer(admin: &Admin, answering: &Arc<Semaphore>, question: Question) {
    let Ok(permit) = answering.clone().try_acquire_owned() else { return };
    let from_admin = Deserialize::deserialize(&question.body).ok().map(|query| admin.answer(&query));
    // A question that nothing answers is from a newer version, whose node will list this one as unreachable.
    let from_faces = || admin.faces.iter().find_map(|face| face.answer(&question.body));
    let Some(answer) = from_admin.or_else(|| admin.streams.answer(&question.body)).or_else(from_faces) else {
        return;
    };
    let cluster = admin.node.cluster.clone();
    task::spawn(async move {
        cluster.answer(&question, answer).await;
        drop(permit);
    });
}
