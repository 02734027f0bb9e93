//! What a protocol implements to become a way in or out of the node.

use std::{
    net::{SocketAddr, TcpListener},
    sync::Arc,
};

use actix_http::RequestHead;
use actix_web::web::ServiceConfig;
use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::LocalBoxFuture;
use prometheus_client::registry::Registry;
use weir_config::{Loaded, Section, SettingsGroup};

use crate::{
    content_keys::ContentKeys,
    handles::{Access, Clients, Downloads, Media, Runtime},
    http::{Get, Problem, Reply},
    ingest::StreamingServers,
    library::Library,
    peers::Peers,
    session::{Client, Connection},
};

/// A face implements only the ways by which its clients come.
#[async_trait(?Send)]
pub trait Face: Send + Sync + 'static {
    fn name(&self) -> &'static str;

    /// Adds its HTTP routes to the public listeners.
    fn routes(self: Arc<Self>, _config: &mut ServiceConfig) {}

    /// Answers a `GET` or `HEAD` on the fast path, where the body can go out by `sendfile`. `None` leaves the request to
    /// the routes. The future may be dropped unpolled, so nothing may happen before it runs.
    fn direct_get<'a>(&'a self, _request: Get<'a>) -> Option<LocalBoxFuture<'a, Result<Reply, Problem>>> {
        None
    }

    /// Whether a websocket handshake is for this face. The closest match gets it, and of equals the face listed first.
    fn matches(&self, _handshake: &Handshake<'_>) -> Option<PathMatch> {
        None
    }

    /// Checks a handshake that matched. The error is sent in place of the upgrade.
    async fn upgrade(self: Arc<Self>, _handshake: &Handshake<'_>) -> Result<Serve, Problem> {
        Err(Problem::no_websocket())
    }

    /// Its own TCP listeners. They are asked for once.
    fn take_listeners(&mut self) -> Vec<Listener> {
        Vec::new()
    }

    /// Serves a connection that came to one of its listeners.
    fn accept(self: Arc<Self>, _connection: Connection) {}

    /// Where clients reach it, if it has a port of its own.
    fn address(&self) -> Option<SocketAddr> {
        None
    }

    /// Adds metrics beyond those that every session has.
    fn register_metrics(&self, _registry: &mut Registry) {}
}

/// What a face can be given when it starts. It keeps those that it uses.
pub struct Handles {
    pub access: Access,
    pub clients: Clients,
    pub downloads: Downloads,
    pub keys: ContentKeys,
    pub media: Media,
    pub runtime: Runtime,
    pub peers: Peers,
    pub servers: StreamingServers,
    pub library: Arc<dyn Library>,
}

/// How a face is configured and made.
pub trait StartFace: Face + Sized {
    /// Declared with [`weir_config::settings!`], or `()`.
    type Settings: SettingsGroup;

    /// It is called once, before any client is served.
    fn start(handles: &mut Handles, settings: Self::Settings, config: &Loaded) -> Result<Self>;
}

/// One line of a node's list of faces.
#[derive(Clone, Copy)]
pub struct FaceEntry {
    pub settings: Section,
    pub start: fn(&mut Handles, &Loaded) -> Result<Box<dyn Face>>,
}

impl FaceEntry {
    pub fn of<F: StartFace>() -> Self {
        Self {
            settings: Section::of::<F::Settings>(),
            start: |handles, config| Ok(Box::new(F::start(handles, config.group()?, config)?)),
        }
    }
}

/// A request for a websocket.
pub struct Handshake<'a> {
    pub head: &'a RequestHead,
    pub is_tls: bool,
    pub client: &'a Client,
}

impl Handshake<'_> {
    pub fn path(&self) -> &str {
        self.head.uri.path()
    }
}

/// From the closest to the loosest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathMatch {
    Exact,
    Pattern,
    Prefix,
}

/// Starts a session once the handshake has been answered.
pub type Serve = Box<dyn FnOnce(Connection)>;

pub struct Listener {
    pub socket: TcpListener,
    /// With the node's certificate.
    pub is_tls: bool,
}
