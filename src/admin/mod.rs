//! The admin API. Any node answers for the whole cluster, by asking the others.

mod actions;
mod bans;
mod channels;
mod console;
mod dry_run;
mod events;
mod guard;
pub mod health;
mod inserts;
mod inspect;
mod jobs;
mod keys;
mod listener;
mod lists;
mod load;
mod local;
mod metrics;
mod nodes;
mod openapi;
mod playback;
mod recordings;
mod rule_fields;
mod rules;
mod sharing;
mod sites;
mod usage;
pub mod views;

use std::sync::Arc;

use actix_web::{HttpResponse, http::StatusCode, middleware::from_fn, web};
use arc_swap::ArcSwap;
use weir_channels::coordinator::Coordinator;
use weir_cluster::Member;
use weir_core::{Face, context::NodeContext, outbox::Outbox, peers::Question, session::Sessions, stream::Streams};
use weir_jobs::{recordings::Recordings, scheduler::Scheduler};

pub use self::{
    console::{Demo, Listeners},
    dry_run::{DryRun, Kind as EffectKind},
    guard::Tokens,
    listener::serve,
    load::{Meter, cpu_seconds, resident_bytes},
    nodes::LostNodes,
    rule_fields::RuleFields,
};
use crate::{bans::BanList, inspect::Inspector, server::Certificate, usage::Usage};
use weir_core::http::Problem;

pub struct Admin {
    pub node: Arc<NodeContext>,
    pub access: weir_core::Access,
    pub streams: Streams,
    pub sessions: Arc<Sessions>,
    pub coordinator: Arc<Coordinator>,
    pub outbox: Outbox,
    pub jobs: Jobs,
    pub faces: Arc<[Arc<dyn Face>]>,
    pub bans: BanList,
    pub usage: Arc<Usage>,
    pub(crate) inspector: Arc<Inspector>,
    pub tokens: ArcSwap<Tokens>,
    pub listeners: Listeners,
    /// That of the public listeners, if any has TLS.
    pub certificate: Option<Arc<Certificate>>,
    pub admin_certificate: Option<Arc<Certificate>>,
    pub demo: Option<Demo>,
    pub meter: Arc<Meter>,
    pub lost_nodes: LostNodes,
}

pub struct Jobs {
    pub scheduler: Arc<Scheduler>,
    pub recordings: Arc<Recordings>,
}

/// What the nodes said, and the names of those that did not.
struct Gathered<T> {
    items: Vec<T>,
    unreachable: Vec<String>,
}

impl Admin {
    /// Also true for a node that runs alone, without Redis.
    fn is_redis_up(&self) -> bool {
        self.node.cluster.stats().connected
    }

    /// Asks every node that `is_wanted` for a list, this one included.
    async fn gather<T, Q: Question<Answer = Vec<T>>>(
        &self,
        question: &Q,
        is_wanted: impl Fn(&Member) -> bool,
    ) -> Gathered<T> {
        let (lists, unreachable) = self.node.peers.ask_those(is_wanted, question).await.into_parts();
        Gathered { items: lists.into_iter().flat_map(|(_, list)| list).collect(), unreachable }
    }
}

fn app(admin: &Arc<Admin>, config: &mut web::ServiceConfig) {
    let bad_request = |error: String| Problem::new(StatusCode::BAD_REQUEST, error).into();
    config
        .app_data(web::Data::from(admin.node.clone()))
        .app_data(web::Data::from(admin.clone()))
        .app_data(web::QueryConfig::default().error_handler(move |error, _| bad_request(error.to_string())))
        .app_data(web::PathConfig::default().error_handler(move |error, _| bad_request(error.to_string())))
        .app_data(web::JsonConfig::default().limit(4096).error_handler(move |error, _| bad_request(error.to_string())))
        .configure(health::routes)
        .configure(crate::pages::console)
        .service(web::scope("").wrap(from_fn(guard::check)).configure(routes));
}

fn routes(config: &mut web::ServiceConfig) {
    let resource = |path: &str, allowed: &'static str| {
        web::resource(path).default_service(web::to(move || async move { Problem::method_not_allowed(allowed) }))
    };
    config
        .service(resource("/metrics", "GET").get(render_metrics))
        .service(resource("/api/v1/openapi.json", "GET").get(openapi::document))
        .service(resource("/api/v1/events", "GET").get(events::follow))
        .service(resource("/api/v1/sites", "GET").get(sites::sites))
        .service(resource("/api/v1/nodes", "GET").get(lists::nodes))
        .service(resource("/api/v1/nodes/{id}/drain", "GET, POST").get(nodes::drain_effects).post(actions::drain_node))
        .service(resource("/api/v1/lost-nodes", "GET").get(nodes::lost))
        .service(resource("/api/v1/playback", "GET").get(playback::list))
        .service(resource("/api/v1/nodes/{id}/recordings", "DELETE").delete(recordings::give_up))
        .service(resource("/api/v1/streams", "GET").get(lists::streams))
        // A stream's own name may end like these, so other methods pass on.
        .route("/api/v1/streams/{id:.+}/cues", web::post().to(inserts::cue))
        .route("/api/v1/streams/{id:.+}/metadata", web::post().to(inserts::metadata))
        .route("/api/v1/streams/{id:.+}/subtitles", web::post().to(inserts::subtitle))
        .service(resource("/api/v1/streams/{id:.+}", "GET, DELETE").get(lists::stream).delete(actions::end_stream))
        .service(resource("/api/v1/health/{id:.+}", "GET").get(inspect::health))
        .service(resource("/api/v1/pictures/{id:.+}", "GET").get(inspect::picture))
        .service(resource("/api/v1/sessions", "GET").get(lists::sessions))
        .service(resource("/api/v1/sessions/{id}", "DELETE").delete(actions::kick_session))
        .service(resource("/api/v1/console", "GET").get(console::site))
        .service(resource("/api/v1/tokens", "POST").post(console::sign))
        .service(resource("/api/v1/nodes/{id}/kill", "POST").post(console::kill))
        .service(resource("/api/v1/channels", "GET").get(channels::channels))
        .service(resource("/api/v1/channels/{id}", "DELETE").delete(channels::close))
        .service(resource("/api/v1/channels/{id}/key", "POST").post(keys::replace))
        .service(resource("/api/v1/servers", "GET").get(channels::servers))
        .service(resource("/api/v1/encoders", "GET").get(channels::encoders))
        .service(resource("/api/v1/jobs", "GET").get(jobs::jobs))
        .service(resource("/api/v1/bans", "GET, POST").get(bans::list).post(bans::add))
        .service(resource("/api/v1/bans/{id}", "DELETE").delete(bans::lift))
        .service(resource("/api/v1/usage", "GET").get(usage::json))
        .service(resource("/api/v1/usage.csv", "GET").get(usage::csv))
        .service(resource("/api/v1/recordings", "GET").get(recordings::list))
        .service(resource("/api/v1/recordings/{id}", "GET, DELETE").get(recordings::get).delete(recordings::delete))
        .service(
            resource("/api/v1/rules", "GET, PATCH").app_data(rules::body_limit()).get(rules::list).patch(rules::change),
        )
        // A parameter would not do: a node that does not know it would make the change.
        .service(resource("/api/v1/dry-run", "POST").app_data(rules::body_limit()).post(dry_run::rules))
        .service(
            resource("/api/v1/rules/{id}", "GET, PUT, DELETE").get(rules::get).put(rules::put).delete(rules::delete),
        )
        .default_service(web::to(|| async {
            Err::<HttpResponse, _>(Problem::new(
                StatusCode::NOT_FOUND,
                "no such route; /api/v1/openapi.json lists them",
            ))
        }));
}

/// This node's metrics
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "OpenMetrics text", content_type = "application/openmetrics-text", body = String)))]
async fn render_metrics(admin: web::Data<Admin>) -> Result<HttpResponse, Problem> {
    let text = metrics::render(&admin).map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(HttpResponse::Ok().content_type("application/openmetrics-text; version=1.0.0; charset=utf-8").body(text))
}
