//! Answers what other nodes ask.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::json;
use tokio::sync::Semaphore;
use weir_actors::{task, webrtc::Amendment};
use weir_cluster::Question;

use crate::admin::Admin;

/// Beyond this many at once, questions go unanswered.
pub const CONCURRENT_ANSWERS: usize = 256;

pub fn answer(admin: &Admin, answering: &Arc<Semaphore>, question: Question) {
    let Ok(permit) = answering.clone().try_acquire_owned() else { return };
    let body = &question.body;
    let answer = match (Deserialize::deserialize(body), Amendment::deserialize(body), Deserialize::deserialize(body)) {
        (Ok(query), ..) => admin.answer(&query),
        (.., Ok(coordination)) => admin.node.answer_coordinator(&coordination),
        (_, Ok(amendment), _) => json!(amendment.apply(&admin.node)),
        // It is from a newer version, whose node will list this one as unreachable.
        _ => return,
    };
    let cluster = admin.node.cluster.clone();
    task::spawn(async move {
        cluster.answer(&question, answer).await;
        drop(permit);
    });
}
