//! What the console needs beyond the lists: where clients reach the cluster, and tokens for them.

use std::net::SocketAddr;

use actix_web::{
    HttpResponse,
    http::StatusCode,
    web::{self, Json},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weir_core::clock;
use weir_protocol::{StreamId, auth::Action};

use super::{Admin, guard::Access};
use weir_core::http::Problem;

/// Where this node's listeners are bound.
#[derive(Clone, Copy)]
pub struct Listeners {
    pub plain: Option<SocketAddr>,
    pub tls: Option<SocketAddr>,
    pub rtmp: Option<SocketAddr>,
    pub srt: Option<SocketAddr>,
    pub is_srt_encrypted: bool,
}

/// Set only by `weir demo`.
pub struct Demo {
    pub stream: &'static str,
    /// Returns whether there is such a node.
    pub kill: Box<dyn Fn(&str) -> bool + Send + Sync>,
}

#[derive(Serialize, ToSchema)]
pub struct Site {
    /// The node that answers
    node: String,
    /// That node's `site.name`
    site_name: Option<String>,
    /// Null if it is not set: clients then use this node's own port
    public_url: Option<String>,
    port: u16,
    tls: bool,
    rtmp_url: Option<String>,
    rtmp_port: Option<u16>,
    srt_port: Option<u16>,
    /// Whether SRT callers need the passphrase
    srt_encrypted: bool,
    /// Whether an application decides on the keys of channels
    verifies_keys: bool,
    demo_stream: Option<&'static str>,
    /// Whether the request's token only reads
    read_only: bool,
    /// Whether anyone may play, without a token
    public_play: bool,
    /// False while this node cannot reach Redis, and so may not know all the others
    redis_up: bool,
    /// How many seconds a period of usage lasts
    usage_period: u64,
}

/// Where clients reach the cluster
#[utoipa::path(get, path = "/api/v1/console", responses((status = 200, description = "From this node's settings", body = Site)))]
pub async fn site(admin: web::Data<Admin>, access: web::ReqData<Access>) -> Json<Site> {
    let settings = &admin.node.settings;
    let Listeners { plain, tls, rtmp, srt, is_srt_encrypted } = admin.listeners;
    Json(Site {
        node: admin.node.cluster.me().id,
        site_name: admin.own_site(),
        public_url: settings.public_url.as_ref().map(|url| url.0.to_string()),
        port: plain.or(tls).map_or(0, |address| address.port()),
        tls: plain.is_none(),
        rtmp_url: settings.public_rtmp_url.clone(),
        rtmp_port: rtmp.map(|address| address.port()),
        srt_port: srt.map(|address| address.port()),
        srt_encrypted: is_srt_encrypted,
        verifies_keys: settings.key_verification_url.is_some(),
        demo_stream: admin.demo.as_ref().map(|demo| demo.stream),
        read_only: *access == Access::ReadOnly,
        public_play: admin.access.is_play_open(),
        redis_up: admin.is_redis_up(),
        usage_period: settings.usage_period.as_secs(),
    })
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Purpose {
    Play,
    Publish,
    /// A channel's current key, which does not expire
    Key,
}

#[derive(Deserialize, ToSchema)]
pub struct TokenRequest {
    action: Purpose,
    #[schema(value_type = String, min_length = 1, max_length = 255)]
    stream: StreamId,
    /// In seconds; an hour unless given
    #[schema(maximum = 4294967295u64)]
    expires_in: Option<u32>,
}

#[derive(Serialize, ToSchema)]
pub struct Token {
    /// Null if no secret covers the action
    token: Option<String>,
}

/// Sign a token for one stream
#[utoipa::path(post, path = "/api/v1/tokens", request_body = TokenRequest, responses((status = 200, description = "Signed with this node's secrets", body = Token)))]
pub async fn sign(admin: web::Data<Admin>, Json(request): Json<TokenRequest>) -> Result<Json<Token>, Problem> {
    let keys = admin.node.keys.load();
    let expires = clock::unix_seconds() + u64::from(request.expires_in.unwrap_or(3600));
    let channel =
        || request.stream.as_str().parse().map_err(|error| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, error));
    let token = match request.action {
        Purpose::Play if keys.is_open(Action::Play) => None,
        Purpose::Play => keys.sign(Action::Play, &request.stream, expires),
        Purpose::Publish => keys.sign(Action::Publish, &request.stream, expires),
        Purpose::Key => {
            let channel = channel()?;
            if !admin.node.informed.initialized() {
                return Err(weir_core::CloseReason::from(weir_protocol::auth::Denied::Uninformed).into());
            }
            keys.channel_key(&channel, &admin.node.key_salts.of(&channel))
        }
    };
    Ok(Json(Token { token }))
}

pub async fn kill(admin: web::Data<Admin>, id: web::Path<String>) -> Result<HttpResponse, Problem> {
    let demo = admin
        .demo
        .as_ref()
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "nodes can be killed only in weir demo"))?;
    if (demo.kill)(&id) { Ok(HttpResponse::NoContent().finish()) } else { Err(Problem::missing("node", &[])) }
}
