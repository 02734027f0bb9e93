//! The routes that players fetch from any origin. A request is authorised by its token, never by a cookie.

use actix_http::{Method, header};
use actix_web::{HttpRequest, HttpResponse, middleware::DefaultHeaders, web};
use weir_actors::Node;

use super::{files, hls::Wanted, transport, visit::Visit};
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
            .wrap(cors)
    };
    config
        .service(resource(&["/json_{stream:.+}.js"]).get(transport::describe))
        .service(resource(&["/hls/{path:.+}", "/img-preview/{path:.+}"]).get(fetch).head(fetch));
}

async fn fetch(request: HttpRequest, node: web::Data<Node>) -> Result<HttpResponse, Problem> {
    let (node, visit) = (node.into_inner(), Visit::of(request.head()));
    match Wanted::parse(request.uri().path()) {
        Some(wanted) => Ok(wanted.answer(&node, visit).await?.into_response(visit)),
        None => files::fetch(&node, request.head()).await,
    }
}
