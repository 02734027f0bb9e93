//! The routes of WHIP (RFC 9725) and WHEP.

use std::iter;

use actix_web::{
    HttpMessage, HttpRequest, HttpResponse,
    http::{Method, StatusCode, header},
    middleware::DefaultHeaders,
    web,
};
use weir_actors::{
    Node, clock,
    metrics::Refusal,
    sessions::Visitor,
    webrtc::{self, Amended, Amendment, Failure},
};
use weir_config::Settings;
use weir_protocol::{
    StreamId,
    auth::Denied,
    ownership::Ending,
    webrtc::{
        sdp::{SdpError, Trickle},
        signaling::MAX_MESSAGE_BYTES,
    },
};

use super::{
    connection::HANDSHAKE_TIMEOUT,
    gate::{Gate, Stage, refusal_problem},
    proxy,
};
use crate::{bearer, problem::Problem};

const SDP: &str = "application/sdp";
const SDP_FRAGMENT: &str = "application/trickle-ice-sdpfrag";

pub fn routes(config: &mut web::ServiceConfig) {
    // Any origin: a request is authorised by its token or its unguessable URL, never by a cookie.
    let resource = |path, methods: &'static str| {
        let cors = DefaultHeaders::new()
            .add((header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"))
            .add((header::ACCESS_CONTROL_ALLOW_METHODS, methods))
            .add((header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, if-match"))
            .add((
                header::ACCESS_CONTROL_EXPOSE_HEADERS,
                "location, link, etag, accept-patch, accept-post, weir-left-out",
            ));
        let describe = || async { HttpResponse::NoContent().insert_header(("accept-post", SDP)).finish() };
        let refuse = move || async move { Problem::method_not_allowed(methods) };
        web::resource(path)
            .route(web::method(Method::OPTIONS).to(describe))
            .get(describe)
            .default_service(web::to(refuse))
            .wrap(cors)
    };
    config
        .service(resource("/{face:whip|whep}/{stream:.+}", "OPTIONS, GET, POST").post(create))
        .service(resource("/rtc/{session}", "OPTIONS, GET, PATCH, DELETE").patch(trickle).delete(end));
}

async fn create(
    request: HttpRequest,
    path: web::Path<(String, String)>,
    body: web::Payload,
    node: web::Data<Node>,
    gate: web::Data<Gate>,
) -> Result<HttpResponse, Problem> {
    let (face, stream) = path.into_inner();
    let node = node.into_inner();
    let stream: StreamId = stream.parse().map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))?;
    let visitor = admit(&request, &node, &gate)?;
    let keys = node.keyring.load_full();
    let token = bearer::token(request.headers());
    let now = clock::unix_seconds();
    let address = visitor.address;
    let deny = |denied| {
        gate.note(Refusal::Auth, address);
        Problem::new(
            if denied == Denied::PublishingOff { StatusCode::FORBIDDEN } else { StatusCode::UNAUTHORIZED },
            denied,
        )
    };
    let created = if face == "whip" {
        let grant = keys.publish(stream, token, now).map_err(deny)?;
        webrtc::whip(&node, grant, &read(&request, body, SDP).await?, visitor)
            .await
            .map(|(session, answer)| (session, answer, [].into()))
    } else {
        let grant = keys.play(stream, token, now).map_err(deny)?;
        webrtc::whep(&node, grant, &read(&request, body, SDP).await?, visitor).await
    };
    let (session, answer, notes) = created.map_err(|failure| Problem::new(status_of(&failure), failure))?;
    let mut response = HttpResponse::Created();
    notes.iter().for_each(|note| _ = response.append_header(("weir-left-out", note.as_str())));
    ice_servers(&node.settings).for_each(|link| _ = response.append_header((header::LINK, link)));
    response.insert_header((header::LOCATION, location(&request, &session))).insert_header((header::ETAG, "\"1\""));
    Ok(response.insert_header(("accept-patch", SDP_FRAGMENT)).content_type(SDP).body(answer))
}

async fn trickle(
    request: HttpRequest,
    session: web::Path<String>,
    body: web::Payload,
    node: web::Data<Node>,
) -> Result<HttpResponse, Problem> {
    let trickle = Trickle::parse(&read(&request, body, SDP_FRAGMENT).await?)
        .map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))?;
    amend(&node, Amendment::Trickle { session: session.into_inner(), trickle }, StatusCode::NO_CONTENT).await
}

async fn end(session: web::Path<String>, node: web::Data<Node>) -> Result<HttpResponse, Problem> {
    amend(&node, Amendment::End { session: session.into_inner() }, StatusCode::OK).await
}

async fn amend(node: &Node, amendment: Amendment, done: StatusCode) -> Result<HttpResponse, Problem> {
    let amended = match amendment.owner().and_then(|owner| node.cluster.member(owner)) {
        Some(owner) if owner.instance != node.instance => {
            let answer = node.cluster.ask(vec![owner], serde_json::json!(amendment)).await.answered.pop();
            answer.and_then(|answer| serde_json::from_value(answer).ok())
        }
        _ => Some(amendment.apply(node)),
    };
    match amended {
        Some(Amended::Done) => Ok(HttpResponse::new(done)),
        Some(Amended::Unknown) => Err(Problem::missing("session", &[])),
        Some(Amended::Restart) => {
            Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "ICE restarts are not supported; start a new session"))
        }
        None => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the session's node did not answer")),
    }
}

/// A peer counts as a connection for as long as it lasts.
fn admit(request: &HttpRequest, node: &Node, gate: &web::Data<Gate>) -> Result<Visitor, Problem> {
    let peer =
        request.peer_addr().ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, "the connection has no address"))?;
    let address = proxy::client_address(peer.ip(), request.headers(), &node.settings);
    let place = || gate.take_place().ok_or(Refusal::Capacity).inspect_err(|refusal| gate.note(*refusal, address));
    let permits = gate.admit(address, Stage::Session).and_then(|permit| Ok((permit, place()?)));
    Ok(Visitor { address, pass: None, permit: Box::new(permits.map_err(refusal_problem)?) })
}

async fn read(request: &HttpRequest, body: web::Payload, kind: &str) -> Result<String, Problem> {
    if !request.content_type().eq_ignore_ascii_case(kind) {
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, format!("the body must be {kind}")));
    }
    let bytes = tokio::time::timeout(HANDSHAKE_TIMEOUT, body.to_bytes_limited(MAX_MESSAGE_BYTES)).await;
    let bytes = bytes.map_err(|_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time"))?;
    let bytes = bytes.map_err(|_| {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body may have {MAX_MESSAGE_BYTES} bytes"))
    })?;
    bytes
        .ok()
        .and_then(|bytes| String::from_utf8(bytes.into()).ok())
        .ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, "the body is not UTF-8"))
}

fn status_of(failure: &Failure) -> StatusCode {
    match failure {
        Failure::Sdp(SdpError::Invalid(_)) => StatusCode::BAD_REQUEST,
        Failure::Sdp(_) | Failure::Unplayable(_) => StatusCode::UNPROCESSABLE_ENTITY,
        Failure::Ended(Ending::Over) | Failure::Off => StatusCode::NOT_FOUND,
        Failure::Evicted(_) => StatusCode::CONFLICT,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    }
}

/// Relative, so that it holds behind a proxy that adds a path prefix. Some clients take any
/// location as a path from the root, and work behind such a proxy only if it names its prefix.
fn location(request: &HttpRequest, session: &str) -> String {
    let prefix = request.headers().get("x-forwarded-prefix").and_then(|prefix| prefix.to_str().ok());
    let base = match prefix
        .map(|prefix| prefix.trim_end_matches('/'))
        .filter(|prefix| prefix.starts_with('/') && !prefix.starts_with("//"))
    {
        Some(prefix) => format!("{prefix}/"),
        None => iter::repeat_n("../", request.path().matches('/').count() - 1).collect(),
    };
    format!("{base}rtc/{session}")
}

fn ice_servers(settings: &Settings) -> impl Iterator<Item = String> {
    let quoted = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let stun = settings.rtc_stun.iter().map(|server| format!("<{}>; rel=\"ice-server\"", server.url));
    let turn = settings.rtc_turn.iter().filter(|_| settings.rtc_turn_share).map(move |server| {
        let username = quoted(settings.rtc_turn_username.as_deref().unwrap_or_default());
        let password = quoted(settings.rtc_turn_password.as_ref().map_or("", |password| password.expose()));
        format!("<{}>; rel=\"ice-server\"; username={username}; credential={password}", server.url)
    });
    stun.chain(turn)
}
