//! The routes `/{stream}.mp4`, `.ts` and `.flv`.

use std::{sync::Arc, time::Duration};

use actix_web::{
    HttpRequest, HttpResponse, guard,
    http::{Method, StatusCode, header},
    web,
};
use tokio::time::timeout;
use weir_config::Loaded;
use weir_core::{
    Access, Clients, Face, Media, Runtime,
    face::{Handles, StartFace},
    feed::Form,
    http::{Problem, RequestAuth, admit_client, encode, open_resource, stream_id},
    subscriber::{Sink, SubscribeOptions},
};

use weir_media::{Codec, Sounds};
use weir_protocol::{StreamId, paths};

use super::{container::Container, viewer::Viewer};

const FACE: &str = "http";
const FIRST_FRAME_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Progressive {
    access: Access,
    clients: Clients,
    media: Media,
    runtime: Runtime,
}

/// The stream, URL-encoded, and the container.
fn parse_path(path: &str) -> Option<(&str, Container)> {
    let (stream, suffix) = paths::body(path)?;
    Some((stream, Container::from_suffix(suffix)?))
}

impl StartFace for Progressive {
    type Settings = ();

    fn start(handles: &mut Handles, (): (), _: &Loaded) -> anyhow::Result<Self> {
        Ok(Self {
            access: handles.access.clone(),
            clients: handles.clients.clone(),
            media: handles.media.clone(),
            runtime: handles.runtime.clone(),
        })
    }
}

impl Face for Progressive {
    fn name(&self) -> &'static str {
        FACE
    }

    fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        let is_media = guard::fn_guard(|request| parse_path(request.head().uri.path()).is_some());
        config.service(open_resource(
            web::resource("/{path:.+}").guard(is_media).app_data(web::Data::from(self)).get(play).head(play),
        ));
    }
}

/// Apple's players ask for two bytes to learn an MP4's length, and give up on a body that has none. They do play HLS.
fn to_hls(request: &HttpRequest, stream: &StreamId) -> HttpResponse {
    // Relative, since a proxy may serve the node below a path.
    let root = "../".repeat(request.path().matches('/').count() - 1);
    let query = request.uri().query().map(|query| format!("?{query}")).unwrap_or_default();
    let location = format!("{root}hls/{}/master.m3u8{query}", encode(stream.as_str()));
    HttpResponse::TemporaryRedirect().insert_header((header::LOCATION, location)).finish()
}

async fn play(request: HttpRequest, face: web::Data<Progressive>) -> Result<HttpResponse, Problem> {
    let (stream, container) = parse_path(request.uri().path()).ok_or_else(|| Problem::missing("stream", &[]))?;
    let stream = stream_id(stream)?;
    if request.path().ends_with(".mp4")
        && request.headers().get(header::RANGE).is_some_and(|range| range == "bytes=0-1")
    {
        return Ok(to_hls(&request, &stream));
    }
    let client = admit_client(&face.clients, &request)?;
    let auth = RequestAuth::of(request.head());
    let sounds = container.sounds().unless_asked(auth.parameter("audio").as_deref());
    let sounds = sounds.map_err(|fix| Problem::new(StatusCode::BAD_REQUEST, fix))?;
    let grant = auth.watch(&face.access, stream, FACE).await?;
    let form = Form::Frames(Some(Codec::Aac));
    let options =
        SubscribeOptions { track_filter: Some(container.why_unsupported()), sounds, ..SubscribeOptions::new(form) };
    let mut subscriber = face.media.subscribe(grant, options).await?;
    let mut response = HttpResponse::Ok();
    // nginx would otherwise hold the body back.
    response.content_type(container.content_type()).insert_header(("x-accel-buffering", "no"));
    let (mut viewer, body) = Viewer::new(container, face.runtime.budget().clone());
    // Only before the body can the viewer be told that the stream lacks its language.
    while matches!(sounds, Sounds::In(_)) && !viewer.has_tracks() {
        let silent = |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the stream has sent no frame yet");
        let event = timeout(FIRST_FRAME_TIMEOUT, subscriber.next()).await.map_err(silent)??;
        viewer.send(event, &mut subscriber)?;
    }
    if request.method() != Method::HEAD {
        face.clients.start_session(FACE, client, async move |session| {
            session.end(&subscriber.play(&session, &mut viewer).await);
            viewer.finish();
        });
    }
    Ok(response.streaming(body))
}
