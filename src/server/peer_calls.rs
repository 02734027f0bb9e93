//! The route on which other nodes call this one.

use std::sync::Arc;

use actix_web::{
    HttpRequest,
    http::StatusCode,
    web::{self, Json},
};
use serde_json::Value;
use tokio::time::timeout;
use weir_core::{
    Face, Hub,
    access::Gate,
    audience::Audience,
    http::{HANDSHAKE_TIMEOUT, Problem, peer_grant},
    peers::{MAX_BODY_BYTES, PATH},
};
use weir_protocol::auth::Denied;

use crate::{inspect::Inspector, usage::Usage};

pub struct PeerCalls {
    pub gate: Arc<Gate>,
    pub audience: Arc<Audience>,
    pub usage: Arc<Usage>,
    pub inspector: Arc<Inspector>,
}

impl Face for PeerCalls {
    fn name(&self) -> &'static str {
        "cluster"
    }

    fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        let resource = web::resource(format!("{PATH}{{topic:[a-z]+}}")).guard(actix_web::guard::Post());
        config.service(resource.app_data(web::Data::from(self)).to(answer));
    }
}

async fn answer(
    request: HttpRequest,
    topic: web::Path<String>,
    body: web::Payload,
    hub: web::Data<Hub>,
    calls: web::Data<PeerCalls>,
) -> Result<Json<Value>, Problem> {
    let pass = peer_grant(&hub, request.headers()).and_then(|pass| pass.ok_or(Denied::Missing));
    pass.map_err(|denied| Problem::denied(&hub, denied))?;
    let unreadable = || Problem::new(StatusCode::BAD_REQUEST, "this node cannot read the call");
    let Ok(Ok(Ok(body))) = timeout(HANDSHAKE_TIMEOUT, body.to_bytes_limited(MAX_BODY_BYTES)).await else {
        return Err(unreadable());
    };
    let mut answer = calls.audience.answer(&topic, &body);
    answer = answer.or(calls.gate.answer(&topic, &body).await);
    answer = answer.or(calls.inspector.answer(&topic, &body).await);
    answer.or(calls.usage.answer(&topic, &body).await).map(Json).ok_or_else(unreadable)
}
