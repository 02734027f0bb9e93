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
    peers::{ADDRESSEE_HEADER, HANDLER_FAILED, LINK_PREFIX, MAX_QUESTION_BYTES, PATH},
};
use weir_protocol::auth::Denied;

pub fn routes(config: &mut web::ServiceConfig) {
    let resource = web::resource(format!("{PATH}{{name:.*}}")).guard(guard::Post());
    config.service(resource.to(answer).wrap(from_fn(close_after)));
}

/// The connection may hold a spare slot, which is for one question. That of a link between sites stays.
async fn close_after(request: ServiceRequest, next: Next<BoxBody>) -> actix_web::Result<ServiceResponse> {
    let mut response = next.call(request).await?;
    let is_link = response.request().path().strip_prefix(PATH).is_some_and(|name| name.starts_with(LINK_PREFIX));
    if !is_link || !response.status().is_success() {
        response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
    }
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
    if let Err(denied) = pass {
        if name.starts_with(LINK_PREFIX) {
            let address = request.peer_addr().map(|address| address.ip().to_string());
            weir_core::throttled!(warn, address, %denied, "a link from another site is refused; see site.secret");
        }
        return Err(Problem::denied(&access, denied));
    }
    let unreadable = || Problem::new(StatusCode::BAD_REQUEST, "this node cannot read the question");
    let Ok(Ok(Ok(body))) = timeout(HANDSHAKE_TIMEOUT, body.to_bytes_limited(MAX_QUESTION_BYTES)).await else {
        return Err(unreadable());
    };
    let outcome = match request.headers().get(ADDRESSEE_HEADER) {
        Some(addressee) => {
            let addressee = addressee.to_str().ok().and_then(|text| text.parse().ok()).ok_or_else(unreadable)?;
            let silent = || Problem::new(StatusCode::BAD_GATEWAY, "the node that was asked for does not answer");
            node.peers.forward(addressee, &name, body).await.ok_or_else(silent)?
        }
        None => node.peers.receive(&name, body).await.ok_or_else(unreadable)?,
    };
    Ok(match outcome {
        Ok(answer) => HttpResponse::Ok().body(answer),
        Err(problem) => HttpResponse::build(HANDLER_FAILED).json(problem),
    })
}
