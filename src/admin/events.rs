//! The live event feed, as server-sent events.

use std::{convert::Infallible, time::Duration};

use actix_web::{HttpResponse, web};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::{sync::broadcast::error::RecvError, time::timeout};
use weir_cluster::Event;
use weir_core::clock;
use weir_protocol::SourceState;

use super::{Admin, local::timestamp, views::EventView};

/// Keeps proxies from closing a quiet feed, and finds readers that have gone.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const COMMENT: &str = ":\n\n";

/// Follow what happens in the cluster
#[utoipa::path(get, path = "/api/v1/events", responses((status = 200, description = "Server-sent events, each with this as its data", content_type = "text/event-stream", body = EventView)))]
pub async fn follow(admin: web::Data<Admin>) -> HttpResponse {
    let feed = stream::unfold((admin.node.cluster.events(), admin), |(mut events, admin)| async move {
        let view = match timeout(KEEP_ALIVE, events.recv()).await {
            Ok(Ok(event)) => describe(&admin, event),
            Ok(Err(RecvError::Lagged(_))) => describe(&admin, Event::Resynced),
            Ok(Err(RecvError::Closed)) => return None,
            Err(_) => None,
        };
        let text = view
            .map_or(COMMENT.into(), |view| format!("event: {}\ndata: {}\n\n", view.r#type, serde_json::json!(view)));
        Some((text, (events, admin)))
    });
    HttpResponse::Ok()
        .content_type("text/event-stream")
        .insert_header(("cache-control", "no-store"))
        .insert_header(("x-accel-buffering", "no"))
        .streaming(
            stream::iter([COMMENT.into()]).chain(feed).map(|text: String| Ok::<_, Infallible>(Bytes::from(text))),
        )
}

fn describe(admin: &Admin, event: Event) -> Option<EventView> {
    let (r#type, stream, node) = match event {
        Event::Record(stream, record) | Event::Abroad(stream, record) => {
            let name = match record.state {
                SourceState::Live => "stream.live",
                SourceState::Lost => "stream.lost",
                SourceState::Ended => "stream.ended",
            };
            (name, Some(stream.as_str().into()), admin.node_name(record.epoch.node))
        }
        Event::Member(member) => (if member.draining { "node.draining" } else { "node.joined" }, None, Some(member.id)),
        Event::Left(member) => ("node.left", None, Some(member.id)),
        Event::Resynced | Event::Sites => ("resync", None, None),
        Event::Announced(_) => return None,
    };
    Some(EventView { r#type, stream, node, time: timestamp(clock::system_time()) })
}
