//! The face's path, and its one setting.

use std::sync::Arc;

use async_trait::async_trait;
use weir_config::{Loaded, UrlPath};
use weir_core::{
    Face,
    face::{Handles, Handshake, PathMatch, Serve, StartFace},
    http::Problem,
};

use super::session::{self, Context};

weir_config::settings!(FragmentSettings {
    /// Path of the fragment websocket
    path: UrlPath = "fragments.path", "/";
});

pub struct Fragments {
    context: Arc<Context>,
    path: UrlPath,
}

impl StartFace for Fragments {
    type Settings = FragmentSettings;

    fn start(handles: &mut Handles, settings: FragmentSettings, _: &Loaded) -> anyhow::Result<Self> {
        let max_size = handles.runtime.settings().fragments_max_size.0;
        let context = Arc::new(Context {
            access: handles.access.clone(),
            clients: handles.clients.clone(),
            media: handles.media.clone(),
            max_size,
        });
        Ok(Self { context, path: settings.path })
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
        Ok(Box::new(move |connection| session::start(&self.context, self.name(), connection)))
    }
}
