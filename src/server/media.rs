//! The routes that players fetch from any origin. A request is authorised by its token, never by a cookie.

use actix_http::{ConnectionType, Method, header};
use actix_web::{
    HttpRequest, HttpResponse,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    middleware::{DefaultHeaders, Next, from_fn},
    web,
};
use weir_actors::Node;

use super::{
    files,
    gate::{Gate, refusal_problem},
    hls::Wanted,
    transport,
    visit::{self, Visit},
};
use crate::problem::Problem;

pub fn routes(config: &mut web::ServiceConfig) {
    let resource = |paths: &[&'static str]| {
        let cors = DefaultHeaders::new()
            .add((header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"))
            .add((header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, range"))
            .add((header::CACHE_CONTROL, "no-store"));
        web::resource(paths.to_vec())
            .route(web::method(Method::OPTIONS).to(HttpResponse::NoContent))
            .default_service(web::to(|| async { Problem::method_not_allowed("OPTIONS, GET, HEAD") }))
            .wrap(from_fn(pass_gate))
            .wrap(cors)
    };
    config
        .service(resource(&["/json_{stream:.+}.js"]).get(transport::describe))
        .service(resource(&["/hls/{path:.+}", "/img-preview/{path:.+}"]).get(fetch).head(fetch));
}

/// A draining node keeps no connection, so that the next request goes to another.
async fn pass_gate(
    node: web::Data<Node>,
    gate: web::Data<Gate>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> actix_web::Result<ServiceResponse> {
    let is_node = matches!(visit::node_pass(&node, request.headers()), Ok(Some(_)));
    let client = request.peer_addr().zip(request.conn_data()).filter(|_| !is_node);
    let admitted = client.map_or(Ok(()), |(peer, admission)| gate.admit_download(peer.ip(), admission));
    let mut response = match admitted {
        Ok(()) => next.call(request).await?,
        Err(refusal) => request.error_response(refusal_problem(refusal)),
    };
    if admitted.is_err() || node.is_draining() {
        response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
    }
    Ok(response)
}

async fn fetch(request: HttpRequest, node: web::Data<Node>) -> Result<HttpResponse, Problem> {
    let node = node.into_inner();
    let visit = Visit::of(request.head());
    match Wanted::parse(request.uri().path()) {
        Some(wanted) => Ok(wanted.answer(&node, visit).await?.into_response(visit)),
        None => files::fetch(&node, request.head()).await,
    }
}
