//! The route on which other nodes ask this one.

use actix_web::{
    HttpRequest, HttpResponse,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    guard,
    http::{ConnectionType, StatusCode},
    middleware::{Next, from_fn},
    web,
};
use tokio::time::timeout;
use weir_core::{
    Access,
    context::NodeContext,
    http::{HANDSHAKE_TIMEOUT, Problem, peer_grant},
    peers::{HANDLER_FAILED, MAX_QUESTION_BYTES, PATH},
};
use weir_protocol::auth::Denied;

pub fn routes(config: &mut web::ServiceConfig) {
    let resource = web::resource(format!("{PATH}{{name:.*}}")).guard(guard::Post());
    config.service(resource.to(answer).wrap(from_fn(close_after)));
}

/// The connection may hold a spare slot, which is for one question.
async fn close_after(request: ServiceRequest, next: Next<BoxBody>) -> actix_web::Result<ServiceResponse> {
    let mut response = next.call(request).await?;
    response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
    Ok(response)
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
