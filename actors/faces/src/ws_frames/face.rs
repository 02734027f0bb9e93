//! The face's paths: `/{stream}.mp4` and its like, and `/json_{stream}.js`.

use std::sync::Arc;

use actix_web::{
    HttpRequest, HttpResponse, ResponseError,
    dev::RequestHead,
    http::{StatusCode, header},
    web,
};
use async_trait::async_trait;
use serde_json::json;
use weir_config::Loaded;
use weir_core::{
    Face,
    face::{Handles, Handshake, PathMatch, Serve, StartFace},
    feed::Form,
    grant::PlayGrant,
    http::{IsTls, Problem, RequestAuth, media_resource, stream_id},
    subscriber::SubscribeOptions,
};
use weir_media::{MILLISECOND, Micros};
use weir_protocol::{
    StreamId,
    paths::{self, FramesRoute},
    recordings::RecordingId,
    ws_frames::{Selection, offline},
};

use super::{
    description::{self, Links},
    publisher,
    socket::{Context, FACE},
    viewer,
};

pub struct WsFrames {
    context: Arc<Context>,
}

impl StartFace for WsFrames {
    type Settings = ();

    fn start(handles: &mut Handles, (): (), _: &Loaded) -> anyhow::Result<Self> {
        let max_size = handles.runtime.settings().fragments_max_size.0;
        Ok(Self {
            context: Arc::new(Context {
                access: handles.access.clone(),
                clients: handles.clients.clone(),
                media: handles.media.clone(),
                library: handles.library.clone(),
                max_size,
            }),
        })
    }
}

#[async_trait(?Send)]
impl Face for WsFrames {
    fn name(&self) -> &'static str {
        FACE
    }

    fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        config.service(media_resource(
            web::resource("/json_{stream:.+}.js").app_data(web::Data::from(self.context.clone())).get(describe),
        ));
    }

    fn matches(&self, handshake: &Handshake<'_>) -> Option<PathMatch> {
        paths::frames(handshake.path()).map(|_| PathMatch::Pattern)
    }

    async fn upgrade(self: Arc<Self>, handshake: &Handshake<'_>) -> Result<Serve, Problem> {
        let context = self.context.clone();
        let auth = RequestAuth::of(handshake.head);
        match paths::frames(handshake.path()).ok_or_else(Problem::no_websocket)? {
            FramesRoute::Description(name) => {
                let grant = play_grant(&context, auth, name).await?;
                let links = links(handshake.head, name, handshake.is_tls);
                Ok(Box::new(move |connection| description::start(context, connection, grant, links)))
            }
            FramesRoute::Media(name, container)
                if auth.parameter("push").is_some_and(|push| push != "0" && push != "false") =>
            {
                let grant = auth.publish(&context.access, stream_id(name)?, FACE).await?;
                let is_unrecorded = auth.parameter("record").is_some_and(|record| record == "false");
                let grant = if is_unrecorded { grant.unrecorded() } else { grant };
                Ok(Box::new(move |connection| publisher::start(context, connection, grant, container)))
            }
            FramesRoute::Media(name, container) => {
                let selection = Selection::new(container, |name| auth.parameter(name).map(Into::into));
                let buffer_millis = auth.parameter("buffer").and_then(|millis| millis.parse::<u32>().ok());
                let buffer = buffer_millis.map_or(0, Micros::from) * MILLISECOND;
                let options = SubscribeOptions {
                    or_file: true,
                    takes_batches: true,
                    ..SubscribeOptions::new(Form::Frames(selection.audio()))
                };
                let (stream, recording) = resolve(&context, name).await?;
                let grant = auth.watch(&context.access, stream, FACE).await?.for_recording(recording);
                let subscriber = context.media.subscribe(grant, options).await?;
                Ok(Box::new(move |connection| viewer::start(&context, connection, subscriber, selection, buffer)))
            }
        }
    }
}

/// The stream that a name needs a token for. That of `recordings/{id}` is the one that was recorded.
async fn resolve(context: &Context, name: &str) -> Result<(StreamId, Option<RecordingId>), Problem> {
    let stream = stream_id(name)?;
    let recording = stream.as_str().strip_prefix("recordings/").and_then(|id| id.parse::<RecordingId>().ok());
    let Some(id) = recording else { return Ok((stream, None)) };
    Ok((context.library.recorded_stream(&id).await.map_err(Problem::unreadable)?, Some(id)))
}

async fn play_grant(context: &Context, auth: RequestAuth<'_>, name: &str) -> Result<PlayGrant, Problem> {
    let (stream, recording) = resolve(context, name).await?;
    Ok(auth.preview(&context.access, stream, weir_protocol::rules::Gives::NothingClear).await?.for_recording(recording))
}

async fn describe(request: HttpRequest, context: web::Data<Context>) -> Result<HttpResponse, Problem> {
    let Some(FramesRoute::Description(name)) = paths::frames(request.uri().path()) else {
        return Err(Problem::missing("stream", &[]));
    };
    let grant = play_grant(&context, RequestAuth::of(request.head()), name).await?;
    let links = links(request.head(), name, IsTls::of_request(&request));
    Ok(match description::describe(&context, grant, &links).await {
        Ok(description) => HttpResponse::Ok().insert_header((header::CACHE_CONTROL, "no-store")).json(description),
        Err(reason) => {
            let cause = reason.to_string();
            match Problem::from(reason).status_code() {
                StatusCode::NOT_FOUND => HttpResponse::NotFound().json(offline()),
                status => HttpResponse::build(status).json(json!({"error": cause, "detail": cause})),
            }
        }
    })
}

/// The headers can be believed, since the URLs go back only to the client that sent them.
fn links(head: &RequestHead, name: &str, is_tls: bool) -> Links {
    let header = |name: &str| head.headers.get(name).and_then(|value| value.to_str().ok()?.split(',').next());
    let scheme = if is_tls || matches!(header("x-forwarded-proto"), Some("https" | "wss")) { "https" } else { "http" };
    let host = header("x-forwarded-host").or(header("host")).unwrap_or("localhost");
    let query = RequestAuth::of(head).token_query().map(|query| format!("?{query}")).unwrap_or_default();
    Links { base: format!("{scheme}://{host}"), stream: name.into(), query }
}
