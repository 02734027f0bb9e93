//! Channels, and the workers that serve them.

use actix_web::{
    HttpResponse,
    web::{self, Json},
};
use serde::Deserialize;
use utoipa::IntoParams;
use weir_channels::coordinator::{ChannelView, EncoderView, Report, ServerView};

use super::{
    Admin, Gathered,
    lists::{Paging, SiteFilter, page},
    local::has_part,
    views::Page,
};
use weir_core::http::Problem;

async fn list<T>(
    admin: &Admin,
    paging: &Paging,
    filter: &SiteFilter,
    pick: impl FnOnce(Report) -> Vec<T>,
    id: fn(&T) -> &str,
) -> Result<Json<Page<T>>, Problem> {
    let window = paging.window()?;
    let (report, unreachable) = admin.coordinator.report(filter.site.as_deref()).await;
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
#[utoipa::path(get, path = "/api/v1/channels", params(Paging, SiteFilter, ChannelParams), responses((status = 200, description = "By name", body = Page<ChannelView>)))]
pub async fn channels(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    filter: web::Query<SiteFilter>,
    params: web::Query<ChannelParams>,
) -> Result<Json<Page<ChannelView>>, Problem> {
    let is_wanted = |channel: &ChannelView| {
        params.id.as_ref().is_none_or(|id| *id == channel.id)
            && params.search.as_ref().is_none_or(|part| has_part(&channel.id, part))
    };
    list(
        &admin,
        &paging,
        &filter,
        |report| report.channels.into_iter().filter(is_wanted).collect(),
        |channel| &channel.id,
    )
    .await
}

/// The streaming servers, for RTMP and for browsers
#[utoipa::path(get, path = "/api/v1/servers", params(Paging, SiteFilter), responses((status = 200, description = "By id", body = Page<ServerView>)))]
pub async fn servers(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    filter: web::Query<SiteFilter>,
) -> Result<Json<Page<ServerView>>, Problem> {
    list(&admin, &paging, &filter, |report| report.servers, |server| &server.id).await
}

/// The encoders
#[utoipa::path(get, path = "/api/v1/encoders", params(Paging, SiteFilter), responses((status = 200, description = "By id", body = Page<EncoderView>)))]
pub async fn encoders(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    filter: web::Query<SiteFilter>,
) -> Result<Json<Page<EncoderView>>, Problem> {
    list(&admin, &paging, &filter, |report| report.encoders, |encoder| &encoder.id).await
}

/// Close a channel's publish, and stop its job
#[utoipa::path(delete, path = "/api/v1/channels/{id}", params(("id" = String, Path, description = "The channel's name")), responses((status = 204, description = "Closed")))]
pub async fn close(admin: web::Data<Admin>, id: web::Path<String>) -> Result<HttpResponse, Problem> {
    match admin.coordinator.close_channel(id.parse().map_err(|_| Problem::missing("channel", &[]))?, None).await {
        (true, _) => Ok(HttpResponse::NoContent().finish()),
        (false, unreachable) => Err(Problem::missing("channel", &unreachable)),
    }
}
