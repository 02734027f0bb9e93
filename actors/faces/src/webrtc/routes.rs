//! The routes of WHIP (RFC 9725) and WHEP.

use std::iter;

use actix_web::{
    HttpMessage, HttpRequest, HttpResponse,
    http::{Method, StatusCode, header},
    middleware::DefaultHeaders,
    web,
};
use weir_core::{
    CloseReason,
    access::Visitor,
    http::{HANDSHAKE_TIMEOUT, Problem, RequestAuth, admit_client, bearer},
    peers::Unanswered,
};
use weir_media::Sounds;
use weir_protocol::{
    StreamId,
    webrtc::{
        sdp::{SdpError, Trickle},
        signaling::{MAX_MESSAGE_BYTES, Quality},
    },
};

use super::{
    call::Calls,
    settings::RtcSettings,
    whip::{Amended, Amendment, Created, Grant, Resources},
};

const SDP: &str = "application/sdp";
const SDP_FRAGMENT: &str = "application/trickle-ice-sdpfrag";

pub(super) fn routes(config: &mut web::ServiceConfig, calls: &Calls, resources: &Resources) {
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
            .app_data(web::Data::new(calls.clone()))
            .app_data(web::Data::new(resources.clone()))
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
    calls: web::Data<Calls>,
    resources: web::Data<Resources>,
) -> Result<HttpResponse, Problem> {
    let (face, stream) = path.into_inner();
    let access = &calls.context.access;
    let stream: StreamId = stream.parse().map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))?;
    let client = admit_client(&calls.context.clients, &request)?;
    let quality = quality(&request)?.unwrap_or_default();
    let sounds = Sounds::First.unless_asked(RequestAuth::of(request.head()).parameter("audio").as_deref());
    let sounds = sounds.map_err(|fix| Problem::new(StatusCode::BAD_REQUEST, fix))?;
    let token = bearer(request.headers());
    let visitor = |face| Visitor { face, address: client.address };
    let grant = match face.as_str() {
        "whip" => access.authorize_publish(stream, token, visitor("whip")).await.map(Grant::Publish),
        _ => {
            access.authorize_play(stream, token, visitor("whep")).await.map(|grant| Grant::Play(grant, quality, sounds))
        }
    };
    let grant = grant.map_err(|denied| {
        weir_core::throttled!(info, address = %client.address, reason = %denied, "a client was refused");
        Problem::denied(access, denied)
    })?;
    let created = resources.create(&calls, client, grant, read(&request, body, SDP).await?).await;
    let Created { session, answer, notes } =
        created.map_err(|off| Problem::new(StatusCode::NOT_FOUND, off))?.map_err(problem)?;
    let mut response = HttpResponse::Created();
    notes.iter().for_each(|note| _ = response.append_header(("weir-left-out", note.as_str())));
    ice_servers(&calls.settings).for_each(|link| _ = response.append_header((header::LINK, link)));
    response.insert_header((header::LOCATION, location(&request, &session))).insert_header((header::ETAG, "\"1\""));
    Ok(response.insert_header(("accept-patch", SDP_FRAGMENT)).content_type(SDP).body(answer))
}

async fn trickle(
    request: HttpRequest,
    session: web::Path<String>,
    body: web::Payload,
    calls: web::Data<Calls>,
) -> Result<HttpResponse, Problem> {
    let trickle = Trickle::parse(&read(&request, body, SDP_FRAGMENT).await?)
        .map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))?;
    amend(
        &calls,
        Amendment::Trickle { session: session.into_inner(), trickle, quality: quality(&request)? },
        StatusCode::NO_CONTENT,
    )
    .await
}

async fn end(session: web::Path<String>, calls: web::Data<Calls>) -> Result<HttpResponse, Problem> {
    amend(&calls, Amendment::End { session: session.into_inner() }, StatusCode::OK).await
}

async fn amend(calls: &Calls, amendment: Amendment, done: StatusCode) -> Result<HttpResponse, Problem> {
    let owner = amendment.owner().ok_or_else(|| Problem::missing("session", &[]))?;
    match calls.context.peers.ask(owner, &amendment).await {
        Ok(Amended::Done) => Ok(HttpResponse::new(done)),
        Ok(Amended::Unknown) | Err(Unanswered::Unlisted) => Err(Problem::missing("session", &[])),
        Ok(Amended::Restart) => {
            Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "an ICE restart needs a new a=ice-pwd too"))
        }
        Ok(Amended::Restarted(ufrag, fragment)) => Ok(HttpResponse::Ok()
            .insert_header((header::ETAG, format!("\"{ufrag}\"")))
            .content_type(SDP_FRAGMENT)
            .body(fragment)),
        Err(unanswered) => Err(unanswered.into()),
    }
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

fn problem(reason: CloseReason) -> Problem {
    match (reason.cause(), &reason) {
        (Some(SdpError::Invalid(_)), _) => Problem::new(StatusCode::BAD_REQUEST, reason),
        (Some(_), _) | (_, CloseReason::Unplayable(_)) => Problem::new(StatusCode::UNPROCESSABLE_ENTITY, reason),
        _ => reason.into(),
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

fn ice_servers(settings: &RtcSettings) -> impl Iterator<Item = String> {
    let quoted = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    settings.ice_servers().map(move |(url, login)| {
        let login =
            login.map(|(user, password)| format!("; username={}; credential={}", quoted(&user), quoted(&password)));
        format!("<{url}>; rel=\"ice-server\"{}", login.unwrap_or_default())
    })
}

fn quality(request: &HttpRequest) -> Result<Option<Quality>, Problem> {
    let given = RequestAuth::of(request.head()).parameter("quality").map(|text| text.parse()).transpose();
    given.map_err(|fix| Problem::new(StatusCode::BAD_REQUEST, fix))
}
