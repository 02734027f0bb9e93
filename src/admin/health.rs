//! The probes, on every HTTP listener and without a token.

use actix_web::{HttpResponse, web};
use weir_core::context::NodeContext;

pub fn routes(config: &mut web::ServiceConfig) {
    config
        .service(web::resource("/healthz").get(alive).head(alive))
        .service(web::resource("/readyz").get(ready).head(ready));
}

/// Whether the process is running
#[utoipa::path(get, path = "/healthz", security(()), responses((status = 200, description = "It is", body = String)))]
pub async fn alive() -> &'static str {
    "ok\n"
}

/// Whether this node wants new clients
///
/// It does once it has read its cluster's bans and settings from Redis, and a later outage does not change that.
#[utoipa::path(get, path = "/readyz", security(()), responses(
    (status = 200, description = "It does", body = String),
    (status = 503, description = "It is draining, or has never reached Redis", body = String),
))]
pub async fn ready(node: web::Data<NodeContext>) -> HttpResponse {
    let (mut response, text) = if node.drain.has_begun() {
        (HttpResponse::ServiceUnavailable(), "draining\n")
    } else if !node.informed.initialized() {
        (HttpResponse::ServiceUnavailable(), "waiting for Redis\n")
    } else {
        (HttpResponse::Ok(), "ready\n")
    };
    response.content_type("text/plain").body(text)
}
