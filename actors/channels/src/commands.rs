//! `/commands/*`: what an application asks of the coordinator.

use std::sync::Arc;

use actix_web::{
    HttpRequest, HttpResponse,
    http::{StatusCode, header},
    web,
};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use weir_core::{http::Problem, metrics::Refusal};
use weir_protocol::control::{BadName, Name};

use crate::coordinator::Coordinator;

pub(crate) fn routes(config: &mut web::ServiceConfig, coordinator: &Arc<Coordinator>) {
    let resource = |path, allowed| {
        web::resource(path)
            .app_data(web::Data::from(coordinator.clone()))
            .default_service(web::to(move || async move { Problem::method_not_allowed(allowed) }))
    };
    config
        .service(resource("/commands/capacity", "GET").get(capacity))
        .service(resource("/commands/report", "GET").get(report))
        .service(resource("/commands/close", "POST").post(close));
}

fn check(request: &HttpRequest, coordinator: &Coordinator) -> Result<(), Problem> {
    let given = request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let wanted =
        coordinator.node.settings.commands_authorization.as_ref().and_then(|value| value.expose().split_once(' '));
    let is_same = |(given, wanted): ((&str, &str), (&str, &str))| {
        given.0.eq_ignore_ascii_case(wanted.0)
            && !given.1.is_empty()
            && given.1.as_bytes().ct_eq(wanted.1.as_bytes()).into()
    };
    if given.zip(wanted).is_some_and(is_same) {
        return Ok(());
    }
    coordinator.node.metrics.refuse(Refusal::Auth);
    let reason =
        if wanted.is_some() { "the authorization is not valid" } else { "commands are off; set COMMANDS_API_AUTH" };
    Err(Problem::new(StatusCode::UNAUTHORIZED, reason))
}

async fn capacity(request: HttpRequest, coordinator: web::Data<Coordinator>) -> Result<web::Json<Value>, Problem> {
    check(&request, &coordinator)?;
    let (report, _) = coordinator.into_inner().report(None).await;
    let load: usize = report.encoders.iter().map(|encoder| encoder.load).sum();
    let capacity = report.encoders.iter().map(|encoder| encoder.capacity.map(i64::from)).sum::<Option<i64>>();
    Ok(web::Json(json!({"load": load, "capacity": capacity.unwrap_or(-1), "encoderCount": report.encoders.len()})))
}

async fn report(request: HttpRequest, coordinator: web::Data<Coordinator>) -> Result<web::Json<Value>, Problem> {
    check(&request, &coordinator)?;
    let (report, _) = coordinator.into_inner().report(None).await;
    let streams = report.channels.iter().map(|channel| {
        let encoder = channel.encoder.as_deref().map_or(0, number);
        json!({"channel": channel.id, "streamId": channel.stream_id, "streamServer": number(&channel.server), "encoder": encoder})
    });
    let servers = report.servers.iter().map(|server| {
        json!({"id": number(&server.id), "ip": server.host, "port": server.port, "ssl": server.tls, "serverType": server.kind})
    });
    let encoders = report.encoders.iter().map(|encoder| {
        json!({"id": number(&encoder.id), "capacity": encoder.capacity.map_or(-1, i64::from), "load": encoder.load})
    });
    Ok(web::Json(
        json!({"activeStreams": Value::from_iter(streams), "streamingServers": Value::from_iter(servers), "encoders": Value::from_iter(encoders)}),
    ))
}

/// Applications read these ids as numbers. One is made of the node and the worker, small enough for JavaScript.
fn number(id: &str) -> u64 {
    let (node, worker) = id.split_once('-').unwrap_or_default();
    u64::from_str_radix(node, 16).unwrap_or(0) >> 32 << 20 | (worker.parse::<u64>().unwrap_or(0) % (1 << 20))
}

async fn close(request: HttpRequest, coordinator: web::Data<Coordinator>) -> Result<HttpResponse, Problem> {
    check(&request, &coordinator)?;
    let header = |name| request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let name = |text: &str| text.parse::<Name>().map_err(|error: BadName| Problem::new(StatusCode::BAD_REQUEST, error));
    let id = Some(header("x-streaming-id")).filter(|id| !matches!(*id, "*" | "")).map(name).transpose()?;
    match coordinator.into_inner().close_channel(name(header("x-streaming-channel"))?, id).await {
        (false, unreachable) if !unreachable.is_empty() => Err(Problem::missing("channel", &unreachable)),
        _ => Ok(HttpResponse::Ok().finish()),
    }
}
