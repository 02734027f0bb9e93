//! A live stream's health and picture.

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
    web::{self, Json},
};
use weir_core::http::Problem;
use weir_protocol::StreamId;

use super::{Admin, guard::Access};
use crate::inspect::Health;

/// What a stream's encoder has sent in the last minute
#[utoipa::path(get, path = "/api/v1/health/{id}", operation_id = "stream_health", params(("id" = String, Path, description = "The stream, percent-encoded")), responses((status = 200, description = "As the source's node measures it", body = Health)))]
pub async fn health(admin: web::Data<Admin>, id: web::Path<StreamId>) -> Result<Json<Health>, Problem> {
    admin.inspector.health(&id).await.map(Json)
}

/// A stream's last keyframe
///
/// The read-only token gets it only while anyone may play.
#[utoipa::path(get, path = "/api/v1/pictures/{id}", operation_id = "stream_picture", params(("id" = String, Path, description = "The stream, percent-encoded")), responses((status = 200, description = "The picture", content_type = "image/jpeg")))]
pub async fn picture(
    admin: web::Data<Admin>,
    id: web::Path<StreamId>,
    access: web::ReqData<Access>,
) -> Result<HttpResponse, Problem> {
    if *access == Access::ReadOnly && !admin.access.is_play_open() {
        return Err(Problem::new(StatusCode::FORBIDDEN, "the read-only token does not open streams"));
    }
    let picture = admin.inspector.picture(&id).await?;
    Ok(HttpResponse::Ok().content_type("image/jpeg").insert_header((header::CACHE_CONTROL, "no-store")).body(picture))
}
