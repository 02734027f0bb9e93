//! What an operator can do, through any node.

use std::{collections::BTreeSet, time::Duration};

use actix_web::{HttpResponse, http::StatusCode, web};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use weir_cluster::Member;
use weir_core::access::bans::Target;
use weir_protocol::StreamId;

use super::{
    Admin,
    bans::{impose, parse_address, parse_duration, parse_subject},
    lists::find_stream,
    local::{Act, ListSessions, parse_session_id},
    views::SessionView,
};
use weir_core::http::Problem;

/// An HLS viewer has no connection to close, so its playlists are refused for this long. Players give up sooner.
const HLS_KICK: Duration = Duration::from_secs(60);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct EndParams {
    /// Also ban the stream for this long, such as 1h
    ban: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct KickParams {
    /// Also ban the client for this long, such as 1h
    ban: Option<String>,
    /// What to ban; unless given, its token, or its address if it has none
    #[param(inline)]
    by: Option<BanBy>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct DrainParams {
    /// The node's site, if several have a node of that name
    site: Option<String>,
}

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum BanBy {
    Address,
    Jti,
    Sub,
}

fn target_of(session: &SessionView, by: Option<BanBy>) -> Result<Target, Problem> {
    let lacking = |what| Problem::new(StatusCode::CONFLICT, format!("the session has no {what} to ban"));
    match by.unwrap_or(if session.jti.is_some() { BanBy::Jti } else { BanBy::Address }) {
        BanBy::Address => parse_address(&session.address),
        BanBy::Jti => session.jti.clone().map(Target::Jti).ok_or_else(|| lacking("token")),
        BanBy::Sub => parse_subject(session.sub.clone().ok_or_else(|| lacking("subject"))?),
    }
}

async fn act(
    admin: &Admin,
    what: &str,
    query: Act,
    is_target: impl Fn(&Member) -> bool,
    done: StatusCode,
) -> Result<HttpResponse, Problem> {
    let gathered = admin.gather(&query, is_target).await;
    if gathered.items.is_empty() {
        return Err(Problem::missing(what, &gathered.unreachable));
    }
    Ok(HttpResponse::new(done))
}

/// Ending only the relays would leave the stream playing.
fn check_source_answered(source: Option<&String>, unreachable: &[String]) -> Result<(), Problem> {
    let Some(silent) = source.filter(|source| unreachable.contains(source)) else { return Ok(()) };
    let detail = format!("the stream's source is on the node {silent}, which did not answer");
    Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail))
}

/// End a stream
///
/// Its publisher gets an error, and its viewers are told that it is over.
#[utoipa::path(delete, path = "/api/v1/streams/{id}", params(("id" = String, Path, description = "Percent-encoded"), EndParams), responses((status = 204, description = "Ended")))]
pub async fn end_stream(
    admin: web::Data<Admin>,
    id: web::Path<StreamId>,
    params: web::Query<EndParams>,
) -> Result<HttpResponse, Problem> {
    let ban = params.ban.as_deref().map(parse_duration).transpose()?;
    let mut source = None;
    if !admin.streams.is_source(&id) {
        let mut found = find_stream(&admin, &id).await;
        source = found.items.pop().and_then(|stream| stream.source_node);
        if !admin.is_redis_up() {
            let detail = "Redis does not answer, so only the stream's own node can end it";
            return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail));
        }
        check_source_answered(source.as_ref(), &found.unreachable)?;
    }
    let ended = admin.gather(&Act::EndStream { id: id.clone() }, |_| true).await;
    check_source_answered(source.as_ref(), &ended.unreachable)?;
    if ended.items.is_empty() {
        return Err(Problem::missing("stream", &ended.unreachable));
    }
    if let Some(duration) = ban {
        impose(&admin, Target::Stream(id.into_inner()), duration, None).await?;
    }
    Ok(HttpResponse::NoContent().finish())
}

/// Kick a session
///
/// Its client gets an error, so players do not reconnect by themselves.
#[utoipa::path(delete, path = "/api/v1/sessions/{id}", params(("id" = String, Path), KickParams), responses((status = 204, description = "Closed")))]
pub async fn kick_session(
    admin: web::Data<Admin>,
    id: web::Path<String>,
    params: web::Query<KickParams>,
) -> Result<HttpResponse, Problem> {
    let (instance, number) = parse_session_id(&id).ok_or_else(|| Problem::missing("session", &[]))?;
    let duration = params.ban.as_deref().map(parse_duration).transpose()?;
    let is_its_node = |node: &Member| node.instance == instance;
    let found = admin.gather(&ListSessions::one(instance, number), is_its_node).await;
    let session = found.items.iter().find(|session| parse_session_id(&session.id) == Some((instance, number)));
    let session = session.ok_or_else(|| Problem::missing("session", &found.unreachable))?;
    let kick = session.viewer.as_ref().and_then(|viewer| Some((Target::Viewer(viewer.parse().ok()?), HLS_KICK)));
    let ban = duration.map(|duration| target_of(session, params.by).map(|target| (target, duration))).transpose()?;
    let kicked = act(&admin, "session", Act::Kick { number }, is_its_node, StatusCode::NO_CONTENT).await?;
    if let Some((target, duration)) = ban.or(kick) {
        impose(&admin, target, duration, None).await?;
    }
    Ok(kicked)
}

/// Drain a node
///
/// The same as sending it SIGTERM: it moves its clients away, and exits.
#[utoipa::path(post, path = "/api/v1/nodes/{id}/drain", params(("id" = String, Path), DrainParams), responses((status = 202, description = "It has begun")))]
pub async fn drain_node(
    admin: web::Data<Admin>,
    id: web::Path<String>,
    params: web::Query<DrainParams>,
) -> Result<HttpResponse, Problem> {
    let is_named = |node: &Member| node.id == *id && node.is_in(params.site.as_deref());
    let nodes = admin.node.peers.others::<Act>().into_iter().chain([admin.node.cluster.me()]);
    let sites: BTreeSet<_> = nodes.filter(is_named).filter_map(|node| node.site).collect();
    if sites.len() > 1 {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            format!("the sites {sites:?} each have such a node; add ?site="),
        ));
    }
    act(&admin, "node", Act::Drain, is_named, StatusCode::ACCEPTED).await
}
