//! The OpenAPI document, generated from the handlers and their types.

use actix_web::web::Json;
use utoipa::{
    Modify, OpenApi,
    openapi::{
        self, Content, Ref, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::{
    actions, bans, channels, console, dry_run, events, health, inserts, inspect, jobs, keys, lists, nodes, playback,
    recordings, rules, sites, usage,
};
use weir_core::http::{PROBLEM_TYPE, Problem};

#[derive(OpenApi)]
#[openapi(
    info(title = "weir admin API", description = "Any node answers for the whole cluster, and for the sites that it is linked to."),
    paths(
        sites::sites, lists::nodes, lists::streams, lists::stream, lists::sessions, inspect::health, inspect::picture,
        bans::list, bans::add, bans::lift, usage::json, usage::csv,
        inserts::cue, inserts::metadata, inserts::subtitle,
        actions::end_stream, actions::kick_session, actions::drain_node,
        channels::channels, channels::servers, channels::encoders, jobs::jobs, channels::close, keys::replace,
        recordings::list, recordings::get, recordings::delete,
        recordings::give_up,
        rules::list, rules::get, rules::put, rules::delete, rules::change, dry_run::rules,
        nodes::lost, nodes::drain_effects, playback::list,
        console::site, console::sign, events::follow, super::render_metrics, health::alive, health::ready, document,
    ),
    components(schemas(Problem)),
    security(("admin_token" = [])),
    modifiers(&Common),
)]
struct Api;

/// What holds for every route: the token, and the form of errors.
struct Common;

impl Modify for Common {
    fn modify(&self, api: &mut openapi::OpenApi) {
        let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        api.components.get_or_insert_default().add_security_scheme("admin_token", scheme);
        let content = Content::new(Some(Ref::from_schema_name("Problem")));
        let error = ResponseBuilder::new().description("An error (RFC 9457)").content(PROBLEM_TYPE, content).build();
        for operation in api
            .paths
            .paths
            .values_mut()
            .flat_map(|path| [&mut path.get, &mut path.post, &mut path.put, &mut path.patch, &mut path.delete])
            .flatten()
        {
            operation.responses.responses.insert("default".into(), error.clone().into());
        }
    }
}

/// This document
#[utoipa::path(get, path = "/api/v1/openapi.json", responses((status = 200, description = "OpenAPI 3.1", body = Object)))]
pub async fn document() -> Json<openapi::OpenApi> {
    Json(Api::openapi())
}
