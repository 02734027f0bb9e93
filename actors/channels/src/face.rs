//! The coordinator's public routes: `/ws/control/…` for workers, and `/commands/…` for the application.

use std::sync::Arc;

use actix_web::{http::StatusCode, web::ServiceConfig};
use async_trait::async_trait;
use prometheus_client::registry::Registry;
use weir_core::{
    Access, Clients, Face,
    channel::Origin,
    clock,
    face::{Handshake, PathMatch, Serve},
    http::Problem,
};
use weir_protocol::control::{
    HOST_HEADER, IngestProtocol, NODE_HEADER, PORT_HEADER, SILENCE_HEADER, TLS_HEADER, TOKEN_HEADER, Worker,
};

use crate::{commands, coordinator::Coordinator, worker_socket};

pub struct ControlFace {
    pub access: Access,
    pub clients: Clients,
    pub coordinator: Arc<Coordinator>,
}

#[async_trait(?Send)]
impl Face for ControlFace {
    fn name(&self) -> &'static str {
        "control"
    }

    fn routes(self: Arc<Self>, config: &mut ServiceConfig) {
        commands::routes(config, &self.coordinator);
    }

    fn matches(&self, handshake: &Handshake<'_>) -> Option<PathMatch> {
        worker(handshake).map(|_| PathMatch::Exact)
    }

    async fn upgrade(self: Arc<Self>, handshake: &Handshake<'_>) -> Result<Serve, Problem> {
        let worker = worker(handshake).ok_or_else(Problem::no_websocket)?;
        let token = header(handshake, TOKEN_HEADER).unwrap_or_default();
        let checked = self.coordinator.node.keys.load().check_control(worker, token, clock::unix_seconds());
        checked.map_err(|denied| Problem::denied(&self.access, denied))?;
        let origin = match worker {
            Worker::Encoder => None,
            Worker::Server(ingest) => Some(origin(handshake, ingest).ok_or_else(|| {
                Problem::new(StatusCode::BAD_REQUEST, format!("{HOST_HEADER} or {PORT_HEADER} is not valid"))
            })?),
        };
        Ok(Box::new(move |connection| {
            worker_socket::start(&self.clients, self.coordinator.clone(), connection, origin)
        }))
    }

    fn register_metrics(&self, registry: &mut Registry) {
        self.coordinator.register_metrics(registry);
    }
}

fn worker(handshake: &Handshake<'_>) -> Option<Worker> {
    Worker::ALL.into_iter().find(|worker| worker.path() == handshake.path())
}

fn header<'a>(handshake: &Handshake<'a>, name: &str) -> Option<&'a str> {
    handshake.head.headers.get(name).and_then(|value| value.to_str().ok()).filter(|value| !value.is_empty())
}

fn origin(handshake: &Handshake<'_>, ingest: IngestProtocol) -> Option<Origin> {
    let is_set = |name| header(handshake, name).is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let host = Origin::url_host(header(handshake, HOST_HEADER).unwrap_or(&handshake.client.address.to_string()));
    url::Host::parse(&host).ok()?;
    let is_tls = is_set(TLS_HEADER);
    let port = header(handshake, PORT_HEADER).map_or(Ok(ingest.default_port(is_tls)), str::parse).ok()?;
    let node = header(handshake, NODE_HEADER).and_then(|node| node.parse().ok());
    Some(Origin { ingest, host, port, is_tls, reports_silence: is_set(SILENCE_HEADER), node })
}
