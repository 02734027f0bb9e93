//! Bans. Every node has all of them.

use std::{net::IpAddr, time::Duration};

use actix_web::{
    HttpResponse,
    http::StatusCode,
    web::{self, Json},
};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weir_core::{access::bans::Target, clock, http::Problem};
use weir_protocol::StreamId;

use super::{
    Admin, Gathered,
    lists::{Paging, page},
    local::timestamp,
    sharing::Shared,
    views::Page,
};
use crate::bans::Ban;

const LONGEST: Duration = Duration::from_secs(10 * 366 * 86_400);
const MAX_TEXT_BYTES: usize = 512;

/// Exactly one of `address`, `jti`, `sub` and `stream`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BanRequest {
    /// An IP address, or a network such as 203.0.113.0/24
    address: Option<String>,
    /// A token's id, as the list of sessions shows it
    jti: Option<String>,
    /// A token's subject
    sub: Option<String>,
    /// A name, in which `*` stands for any characters
    #[schema(value_type = Option<String>)]
    stream: Option<StreamId>,
    /// Such as 90s, 1h or 7d
    duration: String,
    /// A note for operators. The client is not told
    reason: Option<String>,
}

/// One of its five targets is set.
#[derive(Default, Serialize, ToSchema)]
pub struct BanView {
    id: String,
    address: Option<String>,
    jti: Option<String>,
    sub: Option<String>,
    stream: Option<String>,
    /// An HLS viewer that was kicked
    viewer: Option<String>,
    reason: Option<String>,
    /// RFC 3339
    created_at: String,
    expires_at: String,
}

impl From<Ban> for BanView {
    fn from(ban: Ban) -> Self {
        let view = Self {
            id: ban.id(),
            reason: ban.reason,
            created_at: timestamp(ban.created),
            expires_at: timestamp(ban.expires),
            ..Self::default()
        };
        match ban.target {
            Target::Address(one) if one.prefix_len() == one.max_prefix_len() => {
                Self { address: Some(one.addr().to_string()), ..view }
            }
            Target::Address(network) => Self { address: Some(network.to_string()), ..view },
            Target::Jti(id) => Self { jti: Some(id), ..view },
            Target::Sub(subject) => Self { sub: Some(subject), ..view },
            Target::Stream(stream) => Self { stream: Some(stream.as_str().into()), ..view },
            Target::Streams(pattern) => Self { stream: Some(pattern), ..view },
            Target::Viewer(viewer) => Self { viewer: Some(viewer.to_string()), ..view },
        }
    }
}

fn wrong(detail: &str) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, detail)
}

pub(super) fn parse_duration(text: &str) -> Result<Duration, Problem> {
    let duration = humantime::parse_duration(text.trim()).ok();
    duration
        .filter(|duration| (Duration::from_secs(1)..=LONGEST).contains(duration))
        .ok_or_else(|| wrong("a ban lasts from a second to ten years; write it with its unit, such as 90s, 1h or 7d"))
}

pub(super) fn parse_address(text: &str) -> Result<Target, Problem> {
    let text = text.trim();
    let network = text.parse::<IpNet>().or_else(|_| text.parse().map(|one: IpAddr| one.to_canonical().into()));
    let network = network.map_err(|_| wrong("address: write an IP address, or a network such as 203.0.113.0/24"))?;
    Ok(Target::Address(network.trunc()))
}

pub(super) fn parse_subject(subject: String) -> Result<Target, Problem> {
    if subject == "stream_play" || subject == "stream_publish" {
        return Err(wrong("every token with a sid has that subject; ban its jti or its address instead"));
    }
    Ok(Target::Sub(subject))
}

pub(super) async fn impose(
    admin: &Admin,
    target: Target,
    duration: Duration,
    reason: Option<String>,
) -> Result<Ban, Problem> {
    let created = clock::system_time();
    let ban = Ban { target, reason, created, expires: created + duration };
    let full = |full| Problem::new(StatusCode::CONFLICT, format!("the list of bans is full: {full}"));
    let ban = admin.bans.add(ban).await.map_err(full)?;
    tracing::info!(id = ban.id(), target = ?ban.target, ?duration, "a ban was imposed");
    admin.share(Shared::Bans, &ban.id()).await.map(|()| ban)
}

/// The bans that are in force
#[utoipa::path(get, path = "/api/v1/bans", operation_id = "bans", params(Paging), responses((status = 200, description = "By id", body = Page<BanView>)))]
pub async fn list(admin: web::Data<Admin>, paging: web::Query<Paging>) -> Result<Json<Page<BanView>>, Problem> {
    let items = admin.bans.all().into_iter().map(BanView::from).collect();
    Ok(page(&admin, Gathered { items, unreachable: Vec::new() }, &paging.window()?, |ban| &ban.id))
}

/// Ban an address, a token, a subject or a stream
///
/// Its sessions are closed on every node within two seconds. Of two bans of one target, the one that ends later
/// stays in force, and is the answer.
#[utoipa::path(post, path = "/api/v1/bans", operation_id = "ban", request_body = BanRequest, responses((status = 201, description = "The ban", body = BanView)))]
pub async fn add(admin: web::Data<Admin>, Json(request): Json<BanRequest>) -> Result<HttpResponse, Problem> {
    let BanRequest { address, jti, sub, stream, duration, reason } = request;
    let is_unfit = |text: &String| text.is_empty() || text.len() > MAX_TEXT_BYTES;
    let reason = reason.filter(|reason| !reason.is_empty());
    if [&jti, &sub, &reason].into_iter().flatten().any(is_unfit) {
        return Err(wrong(&format!("jti, sub and reason may have 1 to {MAX_TEXT_BYTES} bytes")));
    }
    let target = match (address, jti, sub, stream) {
        (Some(address), None, None, None) => parse_address(&address)?,
        (None, Some(id), None, None) => Target::Jti(id),
        (None, None, Some(subject), None) => parse_subject(subject)?,
        (None, None, None, Some(pattern)) if pattern.as_str().contains('*') => Target::Streams(pattern.as_str().into()),
        (None, None, None, Some(stream)) => Target::Stream(stream),
        _ => return Err(wrong("give exactly one of address, jti, sub and stream")),
    };
    let ban = impose(&admin, target, parse_duration(&duration)?, reason).await?;
    Ok(HttpResponse::Created().json(BanView::from(ban)))
}

/// Lift a ban
#[utoipa::path(delete, path = "/api/v1/bans/{id}", operation_id = "lift_ban", params(("id" = String, Path)), responses((status = 204, description = "Lifted")))]
pub async fn lift(admin: web::Data<Admin>, id: web::Path<String>) -> Result<HttpResponse, Problem> {
    if !admin.bans.lift(&id).await {
        return Err(Problem::missing("ban", &[]));
    }
    admin.share(Shared::Bans, &id).await?;
    Ok(HttpResponse::NoContent().finish())
}
