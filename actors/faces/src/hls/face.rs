//! The routes of live HLS: the playlists under `/hls/{stream}/`, and the files beside them.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use actix_web::{ResponseError, http::StatusCode};
use futures_util::{FutureExt, future::LocalBoxFuture};
use prometheus_client::{metrics::counter::Counter, registry::Registry};
use weir_config::Loaded;
use weir_core::{
    CloseReason, Downloads, Face,
    audience::FACE,
    face::{Handles, StartFace},
    grant::PlayGrant,
    http::{Body, CHUNK_BYTES, Get, Problem, Reply, RequestAuth, stream_id},
    random,
};
use weir_media::Tier;
use weir_protocol::{
    control::Name,
    hls::{Directives, FileName, Format, MP4_TYPE, PLAYLIST_TYPE, Rendition, SEGMENT_TYPE, with_query},
};

use super::{
    index::ONLY_RENDITION,
    listing::{Listing, PlaylistOptions},
    master::Master,
    muxers::{Muxers, Purpose},
    output::Context,
    rewind,
};

/// Another node may list a segment a moment before this one has it.
const FILE_TIMEOUT: Duration = Duration::from_secs(5);
/// A signature stops working when its file leaves the live window, and a cache must not outlast that by much.
const SIGNED_CACHE_CONTROL: &str = "public, max-age=120, immutable";
/// The query parameter that tells one viewer from another.
const VIEWER_ID: &str = "vid";

weir_config::settings!(HlsSettings {
    /// Give segments a signature in place of the viewer's token, so that a cache can share them
    shared_urls: bool = "hls.shared_urls", "false";
    /// Give each viewer's playlists an id, so that it is counted exactly; unset does so unless anyone may play
    viewer_ids: Option<bool> = "hls.viewer_ids", "";
    /// HLS requests that may wait at once for a playlist or a part
    max_waiting: NonZeroU32 = "hls.max_waiting", "100000";
});

pub struct Hls {
    context: Arc<Context>,
    downloads: Downloads,
    muxers: Muxers,
    takes_signatures: bool,
    viewer_ids: Option<bool>,
    requests: Counter,
}

/// The stream, URL-encoded, and the file.
fn parse_path(path: &str) -> Option<(&str, FileName)> {
    let (stream, name) = path.strip_prefix("/hls/")?.rsplit_once('/')?;
    // `{channel}/{id}/master.m3u8` may be a stored file.
    let is_publish = || {
        stream
            .split_once('/')
            .is_some_and(|(channel, id)| channel.parse::<Name>().is_ok() && id.parse::<Name>().is_ok())
    };
    let is_stored = |file: &FileName| match file {
        FileName::Master => is_publish(),
        // Stored files come back under their stream's encoded name if they turn out to be live.
        FileName::Live | FileName::LiveSegment(_) => !stream.ends_with("%2Flive.m3u8"),
        _ => false,
    };
    FileName::parse(name).filter(|file| !is_stored(file)).map(|file| (stream, file))
}

fn muxer_of(file: FileName) -> (Purpose, Rendition) {
    match file {
        FileName::Playlist(variant) | FileName::Media(variant, _) | FileName::Init(variant, _) => {
            (Purpose::Variants(variant.format), variant.rendition)
        }
        FileName::Live | FileName::LiveSegment(_) => (Purpose::Live, ONLY_RENDITION),
        _ => (Purpose::Index, ONLY_RENDITION),
    }
}

impl StartFace for Hls {
    type Settings = HlsSettings;

    fn start(handles: &mut Handles, settings: HlsSettings, _: &Loaded) -> anyhow::Result<Self> {
        let context = Arc::new(Context {
            access: handles.access.clone(),
            media: handles.media.clone(),
            runtime: handles.runtime.clone(),
            library: handles.library.clone(),
        });
        let muxers = Muxers::new(context.clone(), settings.shared_urls, settings.max_waiting.get() as usize);
        Ok(Self {
            downloads: handles.downloads.clone(),
            context,
            muxers,
            takes_signatures: settings.shared_urls,
            viewer_ids: settings.viewer_ids,
            requests: Counter::default(),
        })
    }
}

impl Face for Hls {
    fn name(&self) -> &'static str {
        FACE
    }

    fn direct_get<'a>(&'a self, request: Get<'a>) -> Option<LocalBoxFuture<'a, Result<Reply, Problem>>> {
        parse_path(request.path).map(|(stream, file)| self.reply(stream, file, request).boxed_local())
    }

    fn register_metrics(&self, registry: &mut Registry) {
        registry.register("hls_requests", "Requests for live playlists and segments", self.requests.clone());
    }
}

impl Hls {
    async fn reply(&self, stream: &str, file: FileName, request: Get<'_>) -> Result<Reply, Problem> {
        let depth = stream.split('/').count();
        let stream = stream_id(stream)?;
        let is_media = matches!(
            file,
            FileName::IndexSegment(_) | FileName::LiveSegment(_) | FileName::Media(..) | FileName::Init(..)
        );
        let signature = request.auth.parameter("sig").filter(|_| is_media && self.takes_signatures);
        let grant = match &signature {
            Some(signature) => {
                let granted = self.context.access.authorize_file(
                    stream,
                    &file.to_string(),
                    signature,
                    request.auth.address(&self.context.access),
                );
                granted.map_err(|why| Problem::denied(&self.context.access, why))?
            }
            None if matches!(file, FileName::Master | FileName::LowLatencyMaster) => {
                Box::pin(request.auth.preview(&self.context.access, stream)).await?
            }
            None => request.auth.play(&self.context.access, stream).await?,
        };
        let reply = match file {
            FileName::Master | FileName::LowLatencyMaster => {
                Box::pin(self.master(&grant, file, depth, request.auth)).await
            }
            _ if signature.is_some() => self.file(&grant, file, SIGNED_CACHE_CONTROL).await,
            _ if is_media => self.file(&grant, file, request.auth.cache_control(true)).await,
            _ => self.playlist(&grant, file, request).await,
        }?;
        Ok(reply.billed(self.downloads.bill(&grant, FACE, request.is_head)))
    }

    async fn master(
        &self,
        grant: &PlayGrant,
        file: FileName,
        depth: usize,
        auth: RequestAuth<'_>,
    ) -> Result<Reply, Problem> {
        let is_low_latency = file == FileName::LowLatencyMaster;
        let master = Master {
            access: &self.context.access,
            media: &self.context.media,
            muxers: &self.muxers,
            auth,
            grant: grant.clone(),
            is_low_latency,
            depth,
        };
        let text = master.write().await?;
        if !self.viewer_ids.unwrap_or_else(|| !self.context.access.is_play_open()) {
            return Ok(Reply::playlist(text.into(), auth));
        }
        let query: Vec<_> =
            auth.token_query().into_iter().chain([format!("{VIEWER_ID}={}", random::text(8))]).collect();
        Ok(Reply::new(PLAYLIST_TYPE, "no-store", Body::Bytes(with_query(&text, &query.join("&")).into())))
    }

    async fn playlist(&self, grant: &PlayGrant, file: FileName, request: Get<'_>) -> Result<Reply, Problem> {
        self.requests.inc();
        let Get { auth, takes_gzip, .. } = request;
        let format = if let FileName::Playlist(variant) = file { variant.format } else { Format::Classic(Tier::Short) };
        let is_low_latency = matches!(format, Format::LowLatency { .. });
        let directives = Directives::parse(if is_low_latency { auth.query } else { "" });
        let directives = directives.map_err(|bad| Problem::new(StatusCode::BAD_REQUEST, bad))?;
        // With signatures, a classic playlist has no URL that takes the token.
        let query = auth.token_query().filter(|_| is_low_latency || !self.takes_signatures);
        let options = PlaylistOptions { is_delta: directives.is_delta, takes_gzip, query };
        let target = Duration::from_micros(
            format.tier().target(self.context.runtime.settings().hls_target_micros()).unsigned_abs(),
        );
        let limit = if is_low_latency { 3 * target } else { 2 * target + Duration::from_secs(2) };
        let find = |listing: &Listing| {
            Some(listing.playlist(directives, &options)?.map(|text| (text, listing.is_compressed())))
        };
        let found = self.muxers.find(grant, muxer_of(file), limit, find).await;
        let late = || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the stream has not made that segment yet");
        let (mut text, is_compressed) = found.ok_or_else(late)??;
        let noted = self.downloads.note_viewer(grant, auth.parameter(VIEWER_ID).as_deref(), target);
        noted.map_err(|why| Problem::denied(&self.context.access, why))?;
        // With its token in every line, it is this viewer's own copy.
        if options.query.is_some() && text.len() > CHUNK_BYTES {
            text = self.context.runtime.budget().hold(text).map_err(CloseReason::from)?;
        }
        let mut reply = Reply::new(PLAYLIST_TYPE, auth.cache_control(false), Body::Bytes(text));
        reply.is_gzipped = is_compressed.then_some(takes_gzip);
        if directives.wanted.is_some() {
            reply.cache_control = auth.cache_for(6 * target).into();
        }
        Ok(reply)
    }

    async fn file(&self, grant: &PlayGrant, file: FileName, cache_control: &'static str) -> Result<Reply, Problem> {
        self.requests.inc();
        let muxer = muxer_of(file);
        let body = match self.muxers.find(grant, muxer, FILE_TIMEOUT, |listing| listing.file(file)).await {
            Some(Ok(body)) => body,
            Some(Err(problem)) if problem.status_code() != StatusCode::NOT_FOUND => return Err(problem),
            _ => Body::Bytes(Box::pin(rewind::file(&self.context, grant, file)).await?),
        };
        let is_cmaf = matches!(muxer.0, Purpose::Variants(Format::LowLatency { .. }));
        Ok(Reply::new(if is_cmaf { MP4_TYPE } else { SEGMENT_TYPE }, cache_control, body))
    }
}
