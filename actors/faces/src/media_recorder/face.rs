//! The face's paths, and its sessions.

use std::sync::Arc;

use actix_web::http::StatusCode;
use async_trait::async_trait;
use weir_config::Loaded;
use weir_core::{
    Clients, Face, Media,
    channel::Origin,
    face::{Handles, Handshake, PathMatch, Serve, StartFace},
    http::Problem,
    ingest::Ingest,
    session::Connection,
};
use weir_protocol::{
    control::{IngestProtocol, Name},
    paths::{self, RecorderAction},
    websocket::Limits,
};

use super::{publisher::publish, receiver::receive};

const HEARTBEAT: &str = "h";

pub struct MediaRecorder {
    clients: Clients,
    media: Media,
    max_size: usize,
    ingest: Ingest,
}

impl StartFace for MediaRecorder {
    type Settings = ();

    fn start(handles: &mut Handles, (): (), _: &Loaded) -> anyhow::Result<Self> {
        let url = url::Url::parse(&handles.runtime.url())?;
        let origin = Origin {
            ingest: IngestProtocol::Websocket,
            host: url.host_str().unwrap_or_default().into(),
            port: url.port_or_known_default().unwrap_or_default(),
            is_tls: url.scheme() == "wss",
            reports_silence: true,
            node: Some(handles.runtime.instance()),
        };
        Ok(Self {
            ingest: handles.servers.register(origin),
            clients: handles.clients.clone(),
            media: handles.media.clone(),
            max_size: handles.runtime.settings().fragments_max_size.0,
        })
    }
}

#[async_trait(?Send)]
impl Face for MediaRecorder {
    fn name(&self) -> &'static str {
        "browser"
    }

    fn matches(&self, handshake: &Handshake<'_>) -> Option<PathMatch> {
        paths::recorder(handshake.path()).map(|_| PathMatch::Pattern)
    }

    async fn upgrade(self: Arc<Self>, handshake: &Handshake<'_>) -> Result<Serve, Problem> {
        let (channel, key, action) = paths::recorder(handshake.path()).ok_or_else(Problem::no_websocket)?;
        let name = |text: &str| text.parse::<Name>().map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error));
        let channel = name(channel)?;
        let key = name(key)?;
        Ok(Box::new(move |connection| self.serve(connection, channel, key, action)))
    }
}

impl MediaRecorder {
    fn serve(self: Arc<Self>, connection: Connection, channel: Name, key: Name, action: RecorderAction) {
        let binary = if action == RecorderAction::Publish { self.max_size } else { 0 };
        let (mut socket, client) = self.clients.websocket(connection, Limits { text: 1024, binary }, HEARTBEAT);
        socket.allow_silence();
        self.clients.clone().start_session(self.name(), client, async move |session| {
            let Self { media, ingest, .. } = &*self;
            let Err(reason) = match action {
                RecorderAction::Publish => publish(media, ingest, &session, &mut socket, &channel, &key).await,
                _ => {
                    receive(media, ingest, &session, &mut socket, &channel, &key, action == RecorderAction::Probe).await
                }
            };
            if reason.is_error() {
                socket.send_text(format!("ERROR: {reason}"));
            }
            session.end_websocket(&mut socket, &reason).await;
        });
    }
}
