//! Channels, and the workers that serve them.

use actix_web::{
    HttpResponse,
    web::{self, Json},
};
use serde::Deserialize;
use utoipa::IntoParams;
use weir_channels::coordinator::{ChannelView, EncoderView, JobView, Report, ServerView};
use weir_protocol::jobs::{Claim, Status};

use super::{
    Admin, Gathered,
    lists::{Paging, page},
    local::has_part,
    views::Page,
};
use weir_core::http::Problem;

async fn list<T>(
    admin: &Admin,
    paging: &Paging,
    pick: impl FnOnce(Report) -> Vec<T>,
    id: fn(&T) -> &str,
) -> Result<Json<Page<T>>, Problem> {
    let window = paging.window()?;
    let (report, unreachable) = admin.coordinator.report().await;
    Ok(page(admin, Gathered { items: pick(report), unreachable }, &window, id))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ChannelParams {
    /// Only this channel
    id: Option<String>,
    /// Only channels whose name contains this, in upper or lower case
    search: Option<String>,
}

/// The live channels
#[utoipa::path(get, path = "/api/v1/channels", params(Paging, ChannelParams), responses((status = 200, description = "By name", body = Page<ChannelView>)))]
pub async fn channels(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    params: web::Query<ChannelParams>,
) -> Result<Json<Page<ChannelView>>, Problem> {
    let is_wanted = |channel: &ChannelView| {
        params.id.as_ref().is_none_or(|id| *id == channel.id)
            && params.search.as_ref().is_none_or(|part| has_part(&channel.id, part))
    };
    list(&admin, &paging, |report| report.channels.into_iter().filter(is_wanted).collect(), |channel| &channel.id).await
}

/// The streaming servers, for RTMP and for browsers
#[utoipa::path(get, path = "/api/v1/servers", params(Paging), responses((status = 200, description = "By id", body = Page<ServerView>)))]
pub async fn servers(admin: web::Data<Admin>, paging: web::Query<Paging>) -> Result<Json<Page<ServerView>>, Problem> {
    list(&admin, &paging, |report| report.servers, |server| &server.id).await
}

/// The encoders
#[utoipa::path(get, path = "/api/v1/encoders", params(Paging), responses((status = 200, description = "By id", body = Page<EncoderView>)))]
pub async fn encoders(admin: web::Data<Admin>, paging: web::Query<Paging>) -> Result<Json<Page<EncoderView>>, Problem> {
    list(&admin, &paging, |report| report.encoders, |encoder| &encoder.id).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct JobParams {
    /// Only the jobs of this stream or channel
    stream: Option<String>,
    /// Only jobs of this kind. That of a channel's job is `channel`
    kind: Option<String>,
    /// Only jobs whose stream contains this, in upper or lower case
    search: Option<String>,
}

impl JobParams {
    fn takes(&self, job: &JobView) -> bool {
        self.stream.as_ref().is_none_or(|stream| *stream == job.channel)
            && self.kind.as_ref().is_none_or(|kind| kind == job.kind.as_deref().unwrap_or("channel"))
            && self.search.as_ref().is_none_or(|part| has_part(&job.channel, part))
    }
}

/// The jobs of channels, and those that rules ask for
#[utoipa::path(get, path = "/api/v1/jobs", params(Paging, JobParams), responses((status = 200, description = "By id", body = Page<JobView>)))]
pub async fn jobs(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    params: web::Query<JobParams>,
) -> Result<Json<Page<JobView>>, Problem> {
    let window = paging.window()?;
    let ((report, unreachable), claims) = tokio::join!(admin.coordinator.report(), admin.jobs.scheduler.jobs());
    let of_rules = claims.into_iter().map(|(id, claim)| job_view(&admin, id, claim));
    let encoder_of = |job: &JobView| report.encoders.iter().find(|encoder| encoder.id == job.encoder);
    let placed = |job: JobView| JobView { node: encoder_of(&job).map(|encoder| encoder.node.clone()), ..job };
    let items = report.jobs.into_iter().map(placed).chain(of_rules).filter(|job| params.takes(job)).collect();
    Ok(page(&admin, Gathered { items, unreachable }, &window, |job| &job.id))
}

fn job_view(admin: &Admin, id: String, claim: Claim) -> JobView {
    let node = claim.owner.and_then(|owner| admin.node_name(owner));
    let Status { state, target, last_error } = claim.status;
    let state = if node.is_some() { state } else { "waiting".into() };
    let reason = match state.as_str() {
        "waiting" => Some("no node has room for it, or has taken it over yet".into()),
        "retrying" => last_error.clone(),
        _ => None,
    };
    JobView {
        id,
        channel: claim.stream.as_str().into(),
        reason,
        kind: Some(claim.kind),
        stream: Some(claim.stream.as_str().into()),
        node,
        state: Some(state),
        target,
        last_error,
        ..JobView::default()
    }
}

/// Close a channel's publish, and stop its job
#[utoipa::path(delete, path = "/api/v1/channels/{id}", params(("id" = String, Path, description = "The channel's name")), responses((status = 204, description = "Closed")))]
pub async fn close(admin: web::Data<Admin>, id: web::Path<String>) -> Result<HttpResponse, Problem> {
    match admin.coordinator.close_channel(id.parse().map_err(|_| Problem::missing("channel", &[]))?, None).await {
        (true, _) => Ok(HttpResponse::NoContent().finish()),
        (false, unreachable) => Err(Problem::missing("channel", &unreachable)),
    }
}
