//! The face's path, and its one setting.

use std::sync::Arc;

use async_trait::async_trait;
use weir_config::{Loaded, UrlPath};
use weir_core::{
    Face, Hub,
    face::{Handshake, PathMatch, Serve, StartFace},
    http::Problem,
};

use super::session;

weir_config::settings!(FragmentSettings {
    /// Path of the fragment websocket
    path: UrlPath = "fragments.path", "/";
});

pub struct Fragments {
    hub: Hub,
    path: UrlPath,
}

impl StartFace for Fragments {
    type Settings = FragmentSettings;

    fn start(hub: Hub, settings: FragmentSettings, _: &Loaded) -> anyhow::Result<Self> {
        Ok(Self { hub, path: settings.path })
    }
}

#[async_trait(?Send)]
impl Face for Fragments {
    fn name(&self) -> &'static str {
        "fragments"
    }

    fn matches(&self, handshake: &Handshake<'_>) -> Option<PathMatch> {
        // A node does not know another's path.
        if handshake.client.peer.is_some() || handshake.path() == &*self.path {
            return Some(PathMatch::Exact);
        }
        // As a prefix, the default would claim every path.
        (&*self.path != "/" && handshake.path().starts_with(&*self.path)).then_some(PathMatch::Prefix)
    }

    async fn upgrade(self: Arc<Self>, _: &Handshake<'_>) -> Result<Serve, Problem> {
        Ok(Box::new(move |connection| session::start(&self.hub, self.name(), connection)))
    }
}
