//! The routes of live HLS: the playlists under `/hls/{stream}/`, and the segments beside them.

use std::{sync::Arc, time::Duration};

use actix_web::{HttpRequest, HttpResponse, guard, http::StatusCode, web};
use futures_util::{FutureExt, future::LocalBoxFuture};
use prometheus_client::{metrics::counter::Counter, registry::Registry};
use weir_config::Loaded;
use weir_core::{
    Face, Hub,
    face::StartFace,
    grant::PlayGrant,
    http::{Body, Problem, Reply, RequestAuth, media_resource, stream_id},
};
use weir_protocol::{
    control::Name,
    hls::{self, SEGMENT_TYPE, SegmentName},
};

use super::muxer::{Listing, Muxers};

/// Another node may list a segment a moment before this one has it.
const SEGMENT_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Hls {
    hub: Hub,
    muxers: Muxers,
    requests: Counter,
}

enum File {
    Master,
    Playlist,
    Segment(SegmentName),
}

/// The stream, URL-encoded, and the file.
fn parse_path(path: &str) -> Option<(&str, File)> {
    let (stream, name) = path.strip_prefix("/hls/")?.rsplit_once('/')?;
    let file = match name {
        "master.m3u8" if stream.parse::<Name>().is_ok() => File::Master,
        "index.m3u8" => File::Playlist,
        _ => File::Segment(name.parse().ok()?),
    };
    Some((stream, file))
}

impl StartFace for Hls {
    type Settings = ();

    fn start(hub: Hub, (): (), _: &Loaded) -> anyhow::Result<Self> {
        Ok(Self { muxers: Muxers::new(hub.clone()), hub, requests: Counter::default() })
    }
}

impl Face for Hls {
    fn name(&self) -> &'static str {
        "hls"
    }

    fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        // Stored files are served under the same prefix.
        let is_live = guard::fn_guard(|request| parse_path(request.head().uri.path()).is_some());
        let resource = web::resource("/hls/{path:.+}").guard(is_live).app_data(web::Data::from(self));
        config.service(media_resource(resource.get(fetch).head(fetch)));
    }

    fn direct_get<'a>(
        &'a self,
        path: &'a str,
        auth: RequestAuth<'a>,
    ) -> Option<LocalBoxFuture<'a, Result<Reply, Problem>>> {
        parse_path(path).map(|(stream, file)| self.reply(stream, file, auth).boxed_local())
    }

    fn register_metrics(&self, registry: &mut Registry) {
        registry.register("hls_requests", "Requests for live playlists and segments", self.requests.clone());
    }
}

async fn fetch(request: HttpRequest, hls: web::Data<Hls>) -> Result<HttpResponse, Problem> {
    let (stream, file) = parse_path(request.uri().path()).ok_or_else(|| Problem::missing("file", &[]))?;
    hls.reply(stream, file, RequestAuth::of(request.head())).await.map(Into::into)
}

impl Hls {
    async fn reply(&self, stream: &str, file: File, auth: RequestAuth<'_>) -> Result<Reply, Problem> {
        let grant = auth.play(&self.hub, stream_id(stream)?)?;
        self.requests.inc_by((!matches!(file, File::Master)).into());
        match file {
            File::Master => Ok(Reply::playlist(self.master(&grant).await?.into(), auth)),
            File::Playlist => {
                let limit = 2 * self.hub.settings().hls_target_duration + Duration::from_secs(2);
                let found = self.muxers.find(grant, limit, |listing| listing.playlist.clone().map(Ok)).await;
                let early = || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the stream has no segment yet");
                Ok(Reply::playlist(found.ok_or_else(early)??, auth))
            }
            File::Segment(name) => {
                let missing = || Problem::new(StatusCode::NOT_FOUND, "the stream has no such segment");
                let find = |listing: &Listing| listing.segment(name).map(|found| found.ok_or_else(missing));
                let segment = self.muxers.find(grant, SEGMENT_TIMEOUT, find).await.ok_or_else(missing)??;
                self.hub.metrics().sent_to_viewers.inc_by(segment.data.len() as u64);
                Ok(Reply {
                    content_type: SEGMENT_TYPE,
                    cache_control: auth.cache_control(true),
                    body: Body::Shared(segment),
                })
            }
        }
    }

    async fn master(&self, grant: &PlayGrant) -> Result<String, Problem> {
        let renditions = self.hub.renditions(grant).await.map_err(|error| {
            weir_core::throttled!(warn, %error, "cannot read a channel");
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the directory does not answer")
        })?;
        let renditions = renditions
            .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "the channel is not live, or has no rendition yet"))?;
        let listed = renditions.iter().map(|(resolution, stream)| (*resolution, format!("../{stream}/index.m3u8")));
        Ok(hls::master(listed.chain(renditions.is_empty().then(|| (None, "index.m3u8".into())))))
    }
}
