//! The files of a publish that no encoder works on. They are stored nowhere: the HLS face makes them of its stream.

use std::sync::Arc;

use actix_web::HttpRequest;
use weir_core::{
    Face, Media,
    grant::PlayGrant,
    http::{Get, Problem, Reply, encode},
};
use weir_protocol::{control::Publication, hls::master_of_publish};

pub(super) struct Views {
    pub media: Media,
    pub faces: Vec<Arc<dyn Face>>,
}

impl Views {
    /// Whether storage need not be asked for a file. It may be wrong for a second after the publish's start.
    pub async fn has(&self, grant: &PlayGrant, name: &str) -> bool {
        let Some((publish, _)) = Publication::of_path(name) else { return false };
        self.media.renditions(grant).await.is_ok_and(|known| known.is_some_and(|known| known.viewed == Some(publish)))
    }

    /// `None` if the path is not that of a publish's playlist or segment. The request's token has been checked.
    pub async fn get(&self, request: &HttpRequest, grant: &PlayGrant) -> Option<Result<Reply, Problem>> {
        let get = Get::of(request.head());
        let (publish, rest) = Publication::of_path(get.path.strip_prefix('/')?)?;
        if rest == "master.m3u8" {
            let renditions = self.media.view_at(&format!("hls/{publish}/")).await?;
            let text = master_of_publish(renditions.streams.iter().map(|(size, _)| size.unwrap_or_default()));
            return Some(Ok(Reply::playlist(text.into(), get.auth, grant)));
        }
        let (folder, file) = rest.split_once('/')?;
        let path = format!("/hls/{}/{file}", encode(&format!("hls/{publish}/{folder}/live.m3u8")));
        Some(self.faces.iter().find_map(|face| face.direct_get(Get { path: &path, ..get }))?.await)
    }
}
