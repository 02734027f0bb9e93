//! The route on which other nodes ask this one.

use actix_web::{HttpRequest, HttpResponse, guard, http::StatusCode, web};
use tokio::time::timeout;
use weir_core::{
    Access,
    context::NodeContext,
    http::{HANDSHAKE_TIMEOUT, Problem, peer_grant},
    peers::{HANDLER_FAILED, MAX_QUESTION_BYTES, PATH},
};
use weir_protocol::auth::Denied;

pub fn routes(config: &mut web::ServiceConfig) {
    config.service(web::resource(format!("{PATH}{{name:[a-z_-]+}}")).guard(guard::Post()).to(answer));
}

async fn answer(
    request: HttpRequest,
    name: web::Path<String>,
    body: web::Payload,
    access: web::Data<Access>,
    node: web::Data<NodeContext>,
) -> Result<HttpResponse, Problem> {
    let pass = peer_grant(&access, request.headers()).and_then(|pass| pass.ok_or(Denied::Missing));
    pass.map_err(|denied| Problem::denied(&access, denied))?;
    let unreadable = || Problem::new(StatusCode::BAD_REQUEST, "this node cannot read the question");
    let Ok(Ok(Ok(body))) = timeout(HANDSHAKE_TIMEOUT, body.to_bytes_limited(MAX_QUESTION_BYTES)).await else {
        return Err(unreadable());
    };
    Ok(match node.peers.receive(&name, body).await.ok_or_else(unreadable)? {
        Ok(answer) => HttpResponse::Ok().body(answer),
        Err(problem) => HttpResponse::build(HANDLER_FAILED).json(problem),
    })
}
