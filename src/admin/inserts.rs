//! What an application adds to a live stream, through any node.

use actix_web::{HttpResponse, http::StatusCode, web};
use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;
use weir_core::http::Problem;
use weir_media::{
    MILLISECOND, Micros, SECOND,
    timed::{Insert, LONGEST_LINE},
};
use weir_protocol::StreamId;

use super::Admin;

const USUAL_LINE: Micros = 3 * SECOND;

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum CueType {
    Out,
    In,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCue {
    /// out begins a break, and in ends it
    #[serde(rename = "type")]
    #[schema(inline)]
    kind: CueType,
    /// After this long a break ends by itself, such as 30s
    duration: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewMetadata {
    /// Any JSON
    #[serde(deserialize_with = "Value::deserialize")]
    data: Value,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSubtitle {
    /// A code, such as en or eng
    language: String,
    /// Plain text. An empty one only adds the language, so that players offer it before its first line
    text: String,
    /// How long it is shown; 3s unless given
    duration: Option<String>,
}

fn wrong(detail: String) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, detail)
}

fn duration(text: Option<&str>, longest: Micros) -> Result<Option<Micros>, Problem> {
    let read = |text: &str| {
        let time = humantime::parse_duration(text.trim()).ok().and_then(|time| time.as_micros().try_into().ok());
        time.filter(|time| (MILLISECOND..=longest).contains(time)).ok_or_else(|| {
            wrong(format!("duration: write a time of up to {} s with its unit, such as 3s", longest / SECOND))
        })
    };
    text.map(read).transpose()
}

async fn insert(admin: &Admin, id: &StreamId, insert: Insert) -> Result<HttpResponse, Problem> {
    admin.streams.insert(id, insert).await.map(|()| HttpResponse::Accepted().finish())
}

/// Begin or end an ad break
///
/// It becomes SCTE-35 at the stream's next picture.
#[utoipa::path(post, path = "/api/v1/streams/{id}/cues", params(("id" = String, Path, description = "Percent-encoded")), request_body = NewCue, responses((status = 202, description = "The source has it")))]
pub async fn cue(
    admin: web::Data<Admin>,
    id: web::Path<StreamId>,
    body: web::Json<NewCue>,
) -> Result<HttpResponse, Problem> {
    let cue = match (&body.kind, duration(body.duration.as_deref(), Insert::LONGEST_BREAK)?) {
        (CueType::Out, duration) => Insert::Out { duration },
        (CueType::In, None) => Insert::In,
        (CueType::In, Some(_)) => return Err(wrong("duration: only a cue of the type out has one".into())),
    };
    insert(&admin, &id, cue).await
}

/// Send data to a stream's viewers
///
/// It reaches them with the stream's next picture.
#[utoipa::path(post, path = "/api/v1/streams/{id}/metadata", params(("id" = String, Path, description = "Percent-encoded")), request_body = NewMetadata, responses((status = 202, description = "The source has it")))]
pub async fn metadata(
    admin: web::Data<Admin>,
    id: web::Path<StreamId>,
    body: web::Json<NewMetadata>,
) -> Result<HttpResponse, Problem> {
    insert(&admin, &id, Insert::Json(body.data.to_string())).await
}

/// Show a line of subtitles
///
/// It begins with the stream's next picture.
#[utoipa::path(post, path = "/api/v1/streams/{id}/subtitles", params(("id" = String, Path, description = "Percent-encoded")), request_body = NewSubtitle, responses((status = 202, description = "The source has it")))]
pub async fn subtitle(
    admin: web::Data<Admin>,
    id: web::Path<StreamId>,
    body: web::Json<NewSubtitle>,
) -> Result<HttpResponse, Problem> {
    let NewSubtitle { language, text, duration: shown } = body.into_inner();
    let language = language.parse().map_err(|fix| wrong(format!("language: {fix}")))?;
    let duration = duration(shown.as_deref(), LONGEST_LINE)?.unwrap_or(USUAL_LINE);
    insert(&admin, &id, Insert::Subtitle { language, text, duration }).await
}
