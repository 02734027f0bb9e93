//! The routes of live HLS: the playlists under `/hls/{stream}/`, and the files beside them, which DASH shares.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use actix_web::{ResponseError, http::StatusCode, web};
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
    encryption::{KeyId, Scheme},
    hls::{
        Directives, FileName, Format, Offering, PLAYLIST_TYPE, Rendition, SEGMENT_TYPE, Variant, multivariant,
        with_query,
    },
    paths::{self, HlsFile as File},
    rules::Gives,
};

use super::{
    encrypted::Encrypted,
    growing,
    index::ONLY_RENDITION,
    license,
    listing::{Form, Found, Listing, PlaylistOptions, Served},
    master::{Master, Offer},
    muxers::{Muxers, Purpose},
    output::Context,
    rewind,
};

/// Another node may list a segment a moment before this one has it.
pub(super) const FILE_TIMEOUT: Duration = Duration::from_secs(5);
/// A player that asks too far ahead may have had its playlist from another node, while this one's relay is still
/// fetching the window or finding a new source. It would not ask again after a refusal.
const CATCH_UP_WAIT: Duration = Duration::from_secs(3);
/// A signature stops working when its file leaves the live window, and a cache must not outlast that by much.
const SIGNED_CACHE_CONTROL: &str = "public, max-age=120, immutable";
const PRIVATE_SIGNED_CACHE_CONTROL: &str = "private, max-age=120, immutable";
/// The query parameter that tells one viewer from another.
pub(super) const VIEWER_ID: &str = "vid";
/// The session data that says how many seconds a stream can be rewound.
const REWIND_ID: &str = "weir.rewind";

weir_config::settings!(HlsSettings {
    /// Give segments a signature in place of the viewer's token, so that a cache can share them
    shared_urls: bool = "hls.shared_urls", "false";
    /// Give each viewer's playlists an id, so that it is counted exactly; unset does so unless anyone may play
    viewer_ids: Option<bool> = "hls.viewer_ids", "";
    /// HLS requests that may wait at once for a playlist or a part
    max_waiting: NonZeroU32 = "hls.max_waiting", "100000";
});

pub struct Hls {
    pub(super) context: Arc<Context>,
    pub(super) downloads: Downloads,
    pub(super) muxers: Muxers,
    pub(super) encrypted: Arc<Encrypted>,
    pub(super) takes_signatures: bool,
    viewer_ids: Option<bool>,
    pub(super) requests: Counter,
}

fn muxer_of(file: FileName) -> (Purpose, Rendition) {
    match file {
        _ if let Some(variant) = file.variant() => (Purpose::Variants(variant.format), variant.rendition),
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
            encrypted: Encrypted::start(handles.keys.clone()),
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

    fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        license::routes(self.into(), config);
    }

    fn direct_get<'a>(&'a self, request: Get<'a>) -> Option<LocalBoxFuture<'a, Result<Reply, Problem>>> {
        let of_dash = || paths::dash(request.path).map(|(stream, file)| self.dash(stream, file, request).boxed_local());
        paths::hls(request.path).map(|(stream, file)| self.reply(stream, file, request).boxed_local()).or_else(of_dash)
    }

    fn register_metrics(&self, registry: &mut Registry) {
        registry.register("hls_requests", "Requests for live playlists and segments", self.requests.clone());
    }
}

pub(super) fn unfit() -> Problem {
    Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "no track of the stream fits this format")
}

pub(super) fn late() -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the stream has not made that segment yet")
}

impl Hls {
    pub(super) fn gives_viewer_ids(&self) -> bool {
        self.viewer_ids.unwrap_or_else(|| !self.context.access.is_play_open())
    }

    pub(super) fn target(&self, tier: Tier) -> Duration {
        Duration::from_micros(tier.target(self.context.runtime.settings().hls_target_micros()).unsigned_abs())
    }

    pub(super) async fn offer(
        &self,
        grant: &PlayGrant,
        is_low_latency: bool,
        auth: RequestAuth<'_>,
    ) -> Result<Offer, Problem> {
        let Context { access, media, .. } = &*self.context;
        Master { access, media, muxers: &self.muxers, auth, grant: grant.clone(), is_low_latency }.offer().await
    }

    async fn reply(&self, stream: &str, file: File, request: Get<'_>) -> Result<Reply, Problem> {
        let depth = stream.split('/').count();
        let stream = stream_id(stream)?;
        let (key, file) = match file {
            File::Named(key, file) => (key, file),
            File::Key(key) => {
                let grant = Box::pin(request.auth.play(&self.context.access, stream, Gives::NothingClear)).await?;
                return self.encrypted.keys.key_file(&grant, key);
            }
        };
        let is_media = file.is_media();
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
                Box::pin(request.auth.preview(&self.context.access, stream, Gives::NothingClear)).await?
            }
            None => request.auth.play(&self.context.access, stream, Gives::NothingClear).await?,
        };
        match grant.encryption() {
            Some(scheme) if !file.goes_with(scheme) => {
                return Err(Problem::new(StatusCode::FORBIDDEN, scheme.refusal()));
            }
            Some(_) if is_media && key.is_none() && !file.is_text() => return Err(Problem::not_clear()),
            _ => {}
        }
        let reply = match file {
            FileName::Master | FileName::LowLatencyMaster => {
                Box::pin(self.master(&grant, file, depth, request.auth)).await
            }
            _ if is_media => {
                self.downloads.hear(&grant, request.auth);
                let cache_control = match (signature, grant.is_personal()) {
                    (Some(_), false) => SIGNED_CACHE_CONTROL,
                    (Some(_), true) => PRIVATE_SIGNED_CACHE_CONTROL,
                    (None, _) => request.auth.cache_control(&grant, true),
                };
                self.file(&grant, (key, file), cache_control, request).await
            }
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
        let text = match self.offer(grant, is_low_latency, auth).await? {
            Offer::Named(text) => text,
            Offer::Tracks { summary, path, has_sound_rung, .. } => {
                let folder = path.map(|path| format!("{}{path}/", "../".repeat(depth))).unwrap_or_default();
                let rewind = self.context.media.policy(grant.stream()).rewind();
                let can_convert = self.context.runtime.can_convert_audio();
                let needs_cmaf = grant.encryption() == Some(Scheme::Cbcs);
                let offering =
                    Offering { is_low_latency, rewinds: rewind.is_some(), can_convert, needs_cmaf, has_sound_rung };
                let text = multivariant(&summary, offering, &folder);
                // A player learns of it here, since asking for a media playlist would make it a viewer.
                let data = rewind
                    .map(|time| format!("#EXT-X-SESSION-DATA:DATA-ID=\"{REWIND_ID}\",VALUE=\"{}\"\n", time.as_secs()));
                text.ok_or_else(unfit)? + &data.unwrap_or_default()
            }
        };
        if !self.gives_viewer_ids() {
            return Ok(Reply::playlist(text.into(), auth, grant));
        }
        let query: Vec<_> =
            auth.token_query().into_iter().chain([format!("{VIEWER_ID}={}", random::text(8))]).collect();
        Ok(Reply::new(PLAYLIST_TYPE, "no-store", Body::Bytes(with_query(&text, &query.join("&")).into())))
    }

    async fn playlist(&self, grant: &PlayGrant, file: FileName, request: Get<'_>) -> Result<Reply, Problem> {
        self.requests.inc();
        let Get { auth, takes_gzip, .. } = request;
        let format = muxer_of(file).0.format().unwrap_or(Format::Classic(Tier::Short));
        let is_whole = matches!(file, FileName::WholePlaylist(_));
        let is_low_latency = matches!(format, Format::Cmaf { .. }) && !is_whole;
        let directives = Directives::parse(if is_low_latency { auth.query } else { "" });
        let directives = directives.map_err(|bad| Problem::new(StatusCode::BAD_REQUEST, bad))?;
        let encryption = grant.encryption().filter(|_| !file.is_text());
        // With signatures, only a key in a classic playlist takes the token.
        let query = auth.token_query().filter(|_| is_low_latency || !self.takes_signatures || encryption.is_some());
        let form = if directives.is_delta {
            Form::Delta
        } else if is_whole {
            Form::WithoutParts
        } else {
            Form::Full
        };
        let options = PlaylistOptions { form, encryption, takes_gzip, query };
        let target = self.target(format.tier());
        let limit = if is_low_latency { 3 * target } else { 2 * target + Duration::from_secs(2) };
        let mut keys = None;
        let (mut text, is_compressed) = loop {
            let find = |listing: &Listing| {
                Some(listing.playlist(directives, &options, keys.as_ref())?.map(|text| (text, listing.is_compressed())))
            };
            let is_too_far = |found: &Result<_, Problem>| {
                found.as_ref().is_err_and(|problem| problem.status_code() == StatusCode::BAD_REQUEST)
            };
            let mut found = self.muxers.find(grant, muxer_of(file), limit, find).await;
            if found.as_ref().is_some_and(is_too_far) {
                let caught_up = |listing: &Listing| find(listing).filter(|found| !is_too_far(found));
                found = Box::pin(self.muxers.find(grant, muxer_of(file), CATCH_UP_WAIT, caught_up)).await.or(found);
            }
            match found.ok_or_else(late)?? {
                (Served::Text(text), is_compressed) => break (text, is_compressed),
                (Served::NeedsKeys(dates), _) => keys = Box::pin(self.encrypted.keys.schedule(grant, dates)).await?,
            }
        };
        let noted = self.downloads.note_viewer(grant, auth.parameter(VIEWER_ID).as_deref(), target);
        noted.map_err(|why| Problem::denied(&self.context.access, why))?;
        self.downloads.hear(grant, auth);
        // With its token in every line, it is this viewer's own copy.
        if options.query.is_some() && text.len() > CHUNK_BYTES {
            text = self.context.runtime.budget().hold(text).map_err(CloseReason::from)?;
        }
        let mut reply = Reply::new(PLAYLIST_TYPE, auth.cache_control(grant, false), Body::Bytes(text));
        reply.is_gzipped = is_compressed.then_some(takes_gzip);
        if directives.wanted.is_some() {
            reply.cache_control = auth.cache_for(grant, 6 * target).into();
        }
        Ok(reply)
    }

    async fn file(
        &self,
        grant: &PlayGrant,
        (key, file): (Option<KeyId>, FileName),
        mut cache_control: &'static str,
        request: Get<'_>,
    ) -> Result<Reply, Problem> {
        self.requests.inc();
        let muxer @ (purpose, rendition) = muxer_of(file);
        let format = purpose.format();
        let target = self.target(format.map_or(Tier::Short, Format::tier));
        let may_grow = request.takes_chunks && grant.encryption() != Some(Scheme::Aes128);
        let is_ready = |found: &Found| may_grow || !matches!(found, Found::Open(_));
        let limit = if may_grow { FILE_TIMEOUT } else { FILE_TIMEOUT + target };
        let found = self.muxers.find(grant, muxer, limit, |listing| listing.file(file).filter(is_ready).map(Ok)).await;
        if matches!(found, Some(Ok(Found::CutShort(..)))) {
            cache_control = "no-store";
        }
        let body = match found {
            Some(Ok(Found::Whole(body, subject) | Found::CutShort(body, subject))) => match key {
                Some(key) => {
                    Body::Shared(self.encrypted.shared(grant, key, &subject, body.whole().ok_or_else(late)?).await?)
                }
                None => body,
            },
            Some(Ok(Found::Open(sequence))) => {
                let listing = self.muxers.listings(grant, purpose).remove(&rendition).ok_or_else(late)?;
                growing::body(
                    listing,
                    sequence,
                    3 * target,
                    key.map(|key| (self.encrypted.clone(), grant.clone(), key)),
                )
            }
            Some(Err(problem)) if problem.status_code() != StatusCode::NOT_FOUND => return Err(problem),
            missing => {
                let has_ended = matches!(missing, Some(Err(_)));
                let (data, subject) = Box::pin(rewind::file(&self.context, grant, file, has_ended)).await?;
                match key {
                    Some(key) => Body::Bytes(Box::pin(self.encrypted.once(grant, key, &subject, &data)).await?),
                    None => Body::Bytes(data),
                }
            }
        };
        let content_type = format.map_or(SEGMENT_TYPE, |format| Variant { rendition, format }.container().1);
        Ok(Reply::new(content_type, cache_control, body))
    }
}
