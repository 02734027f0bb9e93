//! What streams have used, as JSON and as CSV.

use std::{
    io,
    time::{Duration, UNIX_EPOCH},
};

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
    web::{self, Json},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use weir_core::http::Problem;

use super::{
    Admin, Gathered,
    lists::{Paging, page},
    views::Page,
};
use crate::usage::{Grouping, Line, Selection, TooManyLines};

const COLUMNS: [&str; 8] =
    ["stream", "face", "period", "sent_bytes", "received_bytes", "relay_bytes", "viewer_seconds", "peak_viewers"];

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UsageParams {
    /// Only what the nodes of this site have counted
    site: Option<String>,
    /// Only this stream
    stream: Option<String>,
    /// From the period that this time is in: RFC 3339, or a date in UTC
    from: Option<String>,
    /// Up to the periods that begin before this time
    to: Option<String>,
    /// What gets a line of its own: any of `stream`, `face` and `period`, with commas
    #[param(default = "stream")]
    by: Option<String>,
}

/// What it is not grouped by is null.
#[derive(Serialize, ToSchema)]
pub struct UsageView {
    #[serde(skip)]
    place: String,
    /// Empty for the streams past a node's limit
    stream: Option<String>,
    face: Option<String>,
    /// When it begins, in RFC 3339
    period: Option<String>,
    /// To viewers, and to where rules restream
    sent_bytes: u64,
    /// From publishers, and from what rules pull
    received_bytes: u64,
    /// Between nodes, to edges, and to and from encoders
    relay_bytes: u64,
    viewer_seconds: f64,
    /// The most that watched one stream at once
    peak_viewers: usize,
}

impl From<Line> for UsageView {
    fn from(Line { stream, face, period, tally, peak }: Line) -> Self {
        let period = period.map(|start| humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(start)));
        let period = period.map(|start| start.to_string());
        Self {
            place: [&stream, &face, &period].map(|part| part.as_deref().unwrap_or_default()).join("\0"),
            stream,
            face,
            period,
            sent_bytes: tally.sent,
            received_bytes: tally.received,
            relay_bytes: tally.relayed,
            viewer_seconds: tally.viewer_millis as f64 / 1000.0,
            peak_viewers: peak,
        }
    }
}

fn parse_time(name: &str, text: &str) -> Result<u64, Problem> {
    let parse = |text: &str| humantime::parse_rfc3339_weak(text).ok()?.duration_since(UNIX_EPOCH).ok();
    let time = parse(text).or_else(|| parse(&format!("{text}T00:00:00Z")));
    let fix = || format!("{name}: write a time in UTC, such as 2026-01-31 or 2026-01-31T18:00:00Z");
    time.map(|time| time.as_secs()).ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, fix()))
}

async fn gather(admin: &Admin, params: UsageParams) -> Result<Gathered<UsageView>, Problem> {
    let mut grouping = Grouping::default();
    for name in weir_config::items(params.by.as_deref().unwrap_or("stream")) {
        *match name {
            "stream" => &mut grouping.stream,
            "face" => &mut grouping.face,
            "period" => &mut grouping.period,
            _ => return Err(Problem::new(StatusCode::BAD_REQUEST, "by: write any of stream, face and period")),
        } = true;
    }
    grouping.stream |= params.stream.is_some();
    let from = params.from.map_or(Ok(0), |text| parse_time("from", &text))?;
    let to = params.to.map_or(Ok(u64::MAX), |text| parse_time("to", &text))?;
    let time = from - from % admin.node.settings.usage_period.as_secs()..to;
    let (lines, unreachable) = admin
        .usage
        .report(Selection { time, stream: params.stream, site: params.site, grouping })
        .await
        .map_err(failure)?;
    Ok(Gathered { items: lines.into_iter().map(UsageView::from).collect(), unreachable })
}

fn failure(error: io::Error) -> Problem {
    match error.downcast::<TooManyLines>() {
        Ok(too_many) => Problem::new(StatusCode::BAD_REQUEST, too_many),
        Err(error) => {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("this node cannot read its usage: {error}"))
        }
    }
}

/// What streams have used, in the whole cluster
#[utoipa::path(get, path = "/api/v1/usage", operation_id = "usage", params(Paging, UsageParams), responses((status = 200, description = "By stream, face and period", body = Page<UsageView>)))]
pub async fn json(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    params: web::Query<UsageParams>,
) -> Result<Json<Page<UsageView>>, Problem> {
    let window = paging.window()?;
    Ok(page(&admin, gather(&admin, params.into_inner()).await?, &window, |line| &line.place))
}

/// The same, whole, as CSV
///
/// It fails if a node's usage may be missing, since the file has no place to say so.
#[utoipa::path(get, path = "/api/v1/usage.csv", operation_id = "usage_csv", params(UsageParams), responses((status = 200, description = "RFC 4180, with a header", content_type = "text/csv", body = String)))]
pub async fn csv(admin: web::Data<Admin>, params: web::Query<UsageParams>) -> Result<HttpResponse, Problem> {
    let Gathered { items, unreachable } = gather(&admin, params.into_inner()).await?;
    if !unreachable.is_empty() {
        return Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!(
                "usage of that time on {unreachable:?} is not here yet, or is damaged or dropped; the JSON has the rest"
            ),
        ));
    }
    let body = write_csv(items).map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(HttpResponse::Ok()
        .content_type("text/csv; charset=utf-8")
        .insert_header((header::CONTENT_DISPOSITION, "attachment; filename=\"usage.csv\""))
        .body(body))
}

fn write_csv(lines: Vec<UsageView>) -> io::Result<Vec<u8>> {
    // Where a spreadsheet splits at semicolons, only quotes keep the rest of a name from starting a cell.
    let mut writer =
        csv::WriterBuilder::new().has_headers(false).quote_style(csv::QuoteStyle::NonNumeric).from_writer(Vec::new());
    writer.write_record(COLUMNS)?;
    for line in lines {
        writer.serialize(UsageView { stream: line.stream.map(as_text), ..line })?;
    }
    writer.into_inner().map_err(csv::IntoInnerError::into_error)
}

/// A spreadsheet takes a cell that begins with an apostrophe for text. One that has it already gets another, so
/// that a program can take one off.
fn as_text(name: String) -> String {
    let could_run = name.trim_start().starts_with(['=', '+', '-', '@', '\'']) || name.starts_with(['\t', '\r', '\n']);
    if could_run { format!("'{name}") } else { name }
}
