//! What an operator can do, through any node.

use actix_web::{HttpResponse, http::StatusCode, web};
use weir_cluster::Member;
use weir_protocol::StreamId;

use super::{
    Admin,
    local::{Query, parse_session_id},
};
use weir_core::http::Problem;

async fn act(
    admin: &Admin,
    what: &str,
    query: Query,
    is_target: impl Fn(&Member) -> bool,
    done: StatusCode,
) -> Result<HttpResponse, Problem> {
    let gathered = admin.gather::<String>(&query, is_target).await;
    if gathered.items.is_empty() {
        return Err(Problem::missing(what, &gathered.unreachable));
    }
    tracing::info!(action = ?query, nodes = ?gathered.items, "an operator acted");
    Ok(HttpResponse::new(done))
}

/// End a stream
///
/// Its publisher gets an error, and its viewers are told that it is over.
#[utoipa::path(delete, path = "/api/v1/streams/{id}", params(("id" = String, Path, description = "Percent-encoded")), responses((status = 204, description = "Ended")))]
pub async fn end_stream(admin: web::Data<Admin>, id: web::Path<StreamId>) -> Result<HttpResponse, Problem> {
    act(&admin, "stream", Query::EndStream { id: id.into_inner() }, |_| true, StatusCode::NO_CONTENT).await
}

/// Kick a session
///
/// Its client gets an error, so players do not reconnect by themselves.
#[utoipa::path(delete, path = "/api/v1/sessions/{id}", params(("id" = String, Path)), responses((status = 204, description = "Closed")))]
pub async fn kick_session(admin: web::Data<Admin>, id: web::Path<String>) -> Result<HttpResponse, Problem> {
    let (instance, number) = parse_session_id(&id).ok_or_else(|| Problem::missing("session", &[]))?;
    act(&admin, "session", Query::Kick { number }, |node| node.instance == instance, StatusCode::NO_CONTENT).await
}

/// Drain a node
///
/// The same as sending it SIGTERM: it moves its clients away, and exits.
#[utoipa::path(post, path = "/api/v1/nodes/{id}/drain", params(("id" = String, Path)), responses((status = 202, description = "It has begun")))]
pub async fn drain_node(admin: web::Data<Admin>, id: web::Path<String>) -> Result<HttpResponse, Problem> {
    act(&admin, "node", Query::Drain, |node| node.id == *id, StatusCode::ACCEPTED).await
}
