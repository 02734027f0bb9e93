//! The recordings of the whole cluster.

use std::time::{Duration, UNIX_EPOCH};

use actix_web::{
    HttpResponse,
    http::StatusCode,
    web::{self, Json},
};
use serde::Deserialize;
use utoipa::IntoParams;
use weir_core::http::Problem;
use weir_jobs::recordings::{Deletion, Found, Query};
use weir_media::{Micros, SECOND};
use weir_protocol::{
    StreamId,
    recordings::{RecordingId, Show},
};

use super::{
    Admin, Gathered,
    lists::{Paging, page},
    local::timestamp,
    views::{Page, RecordingView},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct RecordingParams {
    /// Only the parts that are in this site's data folders or bucket
    site: Option<String>,
    /// Only those of this stream
    #[param(value_type = Option<String>)]
    stream: Option<StreamId>,
    /// Only those that began at this time or later, as RFC 3339 in UTC
    from: Option<String>,
    /// Only those that began before this time
    to: Option<String>,
    /// Only those whose stream's name contains this, in upper or lower case
    search: Option<String>,
    /// The newest first, of whichever stream. This and `search` go through the whole index, and so cost more
    newest: Option<bool>,
}

fn wrong(detail: impl ToString) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, detail)
}

fn unix_millis(name: &str, time: Option<&str>) -> Result<Option<u64>, Problem> {
    let parse = |text| humantime::parse_rfc3339_weak(text).ok()?.duration_since(UNIX_EPOCH).ok();
    let bad = || wrong(format!("{name}: write a time in UTC, such as 2030-01-31T20:15:00Z"));
    time.map(|text| parse(text).map(|time| time.as_millis() as u64).ok_or_else(bad)).transpose()
}

fn view(admin: &Admin, show: &Show) -> RecordingView {
    /// The year 9999, past which no time can be written.
    const LATEST: Micros = 253_402_300_799 * SECOND;
    let date = |micros: Micros| timestamp(UNIX_EPOCH + Duration::from_micros(micros.clamp(0, LATEST) as u64));
    let id = &show.newest.recording;
    RecordingView {
        id: id.to_string(),
        stream: show.newest.stream.as_str().into(),
        started_at: date(show.dates().0),
        ended_at: date(show.dates().1),
        offset: (show.offset() / 1000) as f64 / 1000.0,
        end_offset: (show.end() / 1000) as f64 / 1000.0,
        duration: (show.duration() / 1000) as f64 / 1000.0,
        bytes: show.bytes,
        finished: admin.jobs.recordings.is_finished(show),
        partial: !show.lacking.is_empty(),
        hls_path: id.hls_path(),
        dash_path: id.dash_path(),
        mp4_path: id.mp4_path(),
    }
}

/// The recordings
#[utoipa::path(get, path = "/api/v1/recordings", operation_id = "recordings", params(Paging, RecordingParams), responses((status = 200, description = "By stream and oldest first, unless `newest` is set", body = Page<RecordingView>)))]
pub async fn list(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    params: web::Query<RecordingParams>,
) -> Result<Json<Page<RecordingView>>, Problem> {
    let window = paging.window()?;
    let after = window.after.as_deref().and_then(|place| place.split_whitespace().last()).map(str::parse).transpose();
    let query = Query {
        stream: params.stream.clone(),
        after: after.map_err(|_| wrong("cursor is not the next of a page"))?,
        from: unix_millis("from", params.from.as_deref())?,
        to: unix_millis("to", params.to.as_deref())?,
        limit: Some(window.most),
        search: params.search.clone(),
        site: params.site.clone(),
        is_newest_first: params.newest == Some(true),
        ..Query::default()
    };
    let Found { items, unreachable } = admin.jobs.recordings.find(&query).await.map_err(Problem::unreadable)?;
    let items = items.into_iter().map(|(id, show)| (query.place(&id), show)).collect();
    let Json(Page { items, next, unreachable, partial }) =
        page(&admin, Gathered { items, unreachable }, &window, |(id, _)| id);
    let items = items.iter().filter_map(|(_, show)| Some(view(&admin, show.as_ref()?))).collect();
    Ok(Json(Page { items, next, unreachable, partial }))
}

/// The id of the recording, and what the nodes have of it.
async fn find(admin: &Admin, id: &str) -> Result<(RecordingId, Option<Show>, Vec<String>), Problem> {
    let id: RecordingId = id.parse().map_err(|_| Problem::missing("recording", &[]))?;
    let query = Query { id: Some(id.clone()), ..Query::default() };
    let Found { items, unreachable } = admin.jobs.recordings.find(&query).await.map_err(Problem::unreadable)?;
    Ok((id, items.into_iter().find_map(|(_, show)| show), unreachable))
}

/// One recording
#[utoipa::path(get, path = "/api/v1/recordings/{id}", operation_id = "recording", params(("id" = String, Path)), responses((status = 200, description = "The recording", body = RecordingView)))]
pub async fn get(admin: web::Data<Admin>, id: web::Path<String>) -> Result<Json<RecordingView>, Problem> {
    let (_, show, unreachable) = find(&admin, &id).await?;
    Ok(Json(view(&admin, &show.ok_or_else(|| Problem::missing("recording", &unreachable))?)))
}

/// Delete a recording
///
/// One whose stream is still being recorded is refused.
#[utoipa::path(delete, path = "/api/v1/recordings/{id}", operation_id = "delete_recording", params(("id" = String, Path)), responses((status = 204, description = "Deleted"), (status = 202, description = "Deleted, and nodes that are away delete their parts when they return")))]
pub async fn delete(admin: web::Data<Admin>, id: web::Path<String>) -> Result<HttpResponse, Problem> {
    let (id, show, unreachable) = find(&admin, &id).await?;
    let lacks_end = |show: &Show| show.lacking.last().is_some_and(|hole| hole.dates.1 == Micros::MAX);
    match show {
        None if unreachable.is_empty() => return Err(Problem::missing("recording", &[])),
        Some(show) if !admin.jobs.recordings.is_finished(&show) && !lacks_end(&show) => {
            let fix = "it is not finished; wait for that, or end it with a rule that says record = false";
            return Err(Problem::new(StatusCode::CONFLICT, fix));
        }
        _ => {}
    }
    let deletion = admin.jobs.recordings.delete(&id).await.map_err(Problem::unreadable)?;
    tracing::info!(recording = %id, "an operator deleted a recording");
    match deletion {
        Deletion::Done => Ok(HttpResponse::NoContent().finish()),
        Deletion::Waits(nodes) => {
            tracing::info!(recording = %id, ?nodes, "its deletion waits for nodes that are away");
            Ok(HttpResponse::Accepted().finish())
        }
        Deletion::Failed(nodes) => Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{nodes:?} did not answer, and may hold some of it"),
        )),
    }
}

/// Give up the recordings of a node that is gone
///
/// Lists are then no longer partial for its sake, and recordings play without its parts. Nothing is deleted.
#[utoipa::path(delete, path = "/api/v1/nodes/{id}/recordings", operation_id = "give_up_recordings", params(("id" = String, Path)), responses((status = 204, description = "Given up")))]
pub async fn give_up(admin: web::Data<Admin>, node: web::Path<String>) -> Result<HttpResponse, Problem> {
    if !admin.jobs.recordings.give_up(&node).await.map_err(Problem::unreadable)? {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no recordings of that node are missed"));
    }
    Ok(HttpResponse::NoContent().finish())
}
