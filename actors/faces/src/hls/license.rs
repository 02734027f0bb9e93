//! `POST /dash/{stream}/license`: ClearKey's licenses, for live streams and their recordings.

use actix_web::{HttpRequest, HttpResponse, guard, http::StatusCode, web};
use weir_core::http::{HANDSHAKE_TIMEOUT, Problem, RequestAuth, media_resource, stream_id};
use weir_protocol::{encryption::clear_key, paths, rules::Gives};

use super::Hls;

const MAX_REQUEST_BYTES: usize = 4096;

pub(super) fn routes(hls: web::Data<Hls>, config: &mut web::ServiceConfig) {
    let is_license = guard::fn_guard(|request| paths::license(request.head().uri.path()).is_some());
    config.service(media_resource(web::resource("/dash/{path:.+}").guard(is_license).app_data(hls).post(license)));
}

async fn license(request: HttpRequest, hls: web::Data<Hls>, body: web::Payload) -> Result<HttpResponse, Problem> {
    let stream = stream_id(paths::license(request.uri().path()).unwrap_or_default())?;
    let grant = RequestAuth::of(request.head()).play(&hls.context.access, stream, Gives::NothingClear).await?;
    let body = tokio::time::timeout(HANDSHAKE_TIMEOUT, body.to_bytes_limited(MAX_REQUEST_BYTES)).await;
    let ids = if let Ok(Ok(Ok(body))) = body { clear_key::read_request(&body) } else { None };
    let wrong = || format!(r#"send ClearKey's request, {{"kids": […]}}, for 1 to {} keys"#, clear_key::MAX_KEYS);
    let ids = ids.ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, wrong()))?;
    let keys: Result<Vec<_>, _> = ids.into_iter().map(|id| hls.encrypted.keys.for_viewer(&grant, id)).collect();
    Ok(HttpResponse::Ok().json(clear_key::write_license(&keys?)))
}
