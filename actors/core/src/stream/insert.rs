//! Takes an application's cue, data or subtitle to the stream's source, from any node.

use std::sync::Arc;

use actix_web::http::StatusCode;
use serde::{Deserialize, Serialize};
use weir_media::timed::Insert;
use weir_protocol::{Lookup, SourceState, StreamId, ownership::Role};

use super::{Streams, table::Table};
use crate::{
    http::Problem,
    peers::{Peers, Question},
    strays,
};

#[derive(Serialize, Deserialize)]
struct InsertInto(StreamId, Insert);

impl Question for InsertInto {
    const NAME: &'static str = "insert";
    type Answer = ();
}

fn unavailable(detail: &str) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail)
}

pub(super) fn answer(peers: &Peers, table: &Arc<Table>) {
    peers.answer(table, async |table, InsertInto(id, insert)| {
        let feed = table.entries.lock().get(&id).map(|entry| entry.feed.clone());
        let feed = feed.filter(|feed| matches!(feed.role(), Role::Source { .. }));
        let feed = feed.ok_or_else(|| unavailable("the stream has no publisher at the moment"))?;
        if insert.is_cue() {
            feed.request_keyframe();
        }
        feed.inserts.push(insert).then_some(()).ok_or_else(|| unavailable("too much waits for the stream's next frame"))
    });
}

impl Streams {
    pub async fn insert(&self, id: &StreamId, insert: Insert) -> Result<(), Problem> {
        let node = self.node();
        let source = match self.snapshot(id).map(|stream| stream.role) {
            Some(Role::Source { .. }) => node.instance,
            _ => match strays::lookup(node, id).await {
                Lookup::Found(record) if record.state != SourceState::Ended => record.epoch.node,
                Lookup::Unavailable => return Err(unavailable("this node cannot find the stream's source now")),
                _ => return Err(Problem::missing("stream", &[])),
            },
        };
        Ok(node.peers.ask(source, &InsertInto(id.clone(), insert)).await?)
    }
}
