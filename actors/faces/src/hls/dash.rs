//! The routes of live DASH, under `/dash/{stream}/`. Its segments are those of low-latency HLS, under their URLs there.

use std::time::Duration;

use actix_web::http::StatusCode;
use weir_core::{
    CloseReason,
    audience::FACE,
    grant::PlayGrant,
    http::{Body, CHUNK_BYTES, Get, Problem, Reply, RequestAuth, stream_id},
    random,
};
use weir_media::{Kind, Micros, SECOND, Summary, Tier};
use weir_protocol::{
    dash::{Live, MANIFEST_TYPE, Reader, Representation, personalize, write_manifest},
    encryption::{Schedule, Scheme},
    hls::{DatedName, FileName, Format, Prefix, Variant},
    paths::DashFile,
    rules::Gives,
};

use super::{
    face::{FILE_TIMEOUT, Hls, VIEWER_ID, late, unfit},
    listing::{Listing, gzip, missing_file},
    master::{FIRST_SEGMENT_TIMEOUT, Offer, too_early},
    muxers::Purpose,
};

/// A shorter manifest is not worth compressing for each viewer.
const LONG_MANIFEST_BYTES: usize = 8 << 10;

/// Leads from the folder that was asked for to a stream's folders.
struct Folders {
    hls: String,
    dash: String,
}

impl Folders {
    /// Both paths are URL-encoded, as far as the client has seen to that.
    fn new(asked: &str, stream: &str) -> Self {
        let root = "../".repeat(asked.split('/').count() + 1);
        let escape = |letter: char| match letter {
            '"' | '$' | '&' | '<' | '>' => format!("%{:02X}", letter as u8),
            _ => letter.into(),
        };
        let stream: String = stream.chars().map(escape).collect();
        Self { hls: format!("{root}hls/{stream}/"), dash: format!("{root}dash/{stream}/") }
    }
}

impl Hls {
    pub(super) async fn dash(&self, path: &str, file: DashFile, request: Get<'_>) -> Result<Reply, Problem> {
        self.requests.inc();
        let auth = request.auth;
        let grant = auth.play(&self.context.access, stream_id(path)?, Gives::NothingClear).await?;
        if grant.encryption() == Some(Scheme::Aes128) {
            return Err(Problem::new(StatusCode::FORBIDDEN, Scheme::Aes128.refusal()));
        }
        let (text, location) = match file {
            DashFile::Segment(key, variant, name) => {
                self.downloads.hear(&grant, auth);
                return self.send_on(&grant, (key, variant), name, path, auth).await;
            }
            DashFile::First => Box::pin(self.first_manifest(&grant, path, auth)).await?,
            DashFile::Manifest(format) => {
                let summary = self
                    .muxers
                    .summary(&grant, Purpose::Variants(format), FIRST_SEGMENT_TIMEOUT)
                    .await
                    .ok_or_else(too_early)??;
                let text = self.manifest(&grant, &summary, format, &Folders::new(path, path), Reader::Standard).await?;
                self.note_viewer(&grant, format, auth.parameter(VIEWER_ID).as_deref())?;
                (text, None)
            }
        };
        self.downloads.hear(&grant, auth);
        let licenses = self.encrypted.keys.license_url(&grant, auth);
        let text = personalize(&text, auth.token_query().as_deref(), location.as_deref(), licenses.as_deref());
        let is_gzipped = (text.len() > LONG_MANIFEST_BYTES).then_some(request.takes_gzip);
        let mut text = if is_gzipped == Some(true) { gzip(&text).into() } else { bytes::Bytes::from(text) };
        if text.len() > CHUNK_BYTES {
            text = self.context.runtime.budget().hold(text).map_err(CloseReason::from)?;
        }
        // The first depends on its reader, and may hold its id.
        let cache_control = if location.is_some() { "no-store" } else { auth.cache_control(&grant, false) };
        let mut reply = Reply::new(MANIFEST_TYPE, cache_control, Body::Bytes(text));
        reply.is_gzipped = is_gzipped;
        Ok(reply.billed(self.downloads.bill(&grant, FACE, request.is_head)))
    }

    /// The manifest, and where the player is to reload it.
    async fn first_manifest(
        &self,
        asked: &PlayGrant,
        path: &str,
        auth: RequestAuth<'_>,
    ) -> Result<(String, Option<String>), Problem> {
        let Offer::Tracks { grant, summary, path: other, .. } = self.offer(asked, true, auth).await? else {
            return Err(unfit());
        };
        let format = Format::cmaf(&summary, !self.context.runtime.can_convert_audio());
        let folders = Folders::new(path, other.as_deref().unwrap_or(path));
        let text = self.manifest(&grant, &summary, format, &folders, Reader::of(auth.sender.user_agent)).await?;
        // Some players never move on, and count by their address, user agent and token. So an id goes only to one
        // that may be the second with those.
        let is_known = self.note_viewer(asked, format, None)?;
        let id = (is_known && self.gives_viewer_ids()).then(|| format!("{VIEWER_ID}={}", random::text(8)));
        let query = Vec::from_iter(auth.token_query().into_iter().chain(id)).join("&");
        Ok((text, Some(format!("{}{format}.mpd{}{query}", folders.dash, if query.is_empty() { "" } else { "?" }))))
    }

    fn note_viewer(&self, grant: &PlayGrant, format: Format, id: Option<&str>) -> Result<bool, Problem> {
        let noted = self.downloads.note_viewer(grant, id, self.target(format.tier()));
        noted.map_err(|why| Problem::denied(&self.context.access, why))
    }

    async fn manifest(
        &self,
        grant: &PlayGrant,
        summary: &Summary,
        format: Format,
        folders: &Folders,
        reader: Reader,
    ) -> Result<String, Problem> {
        let (purpose, target) = (Purpose::Variants(format), self.target(format.tier()));
        let offered = format.offer(summary);
        for rendition in offered.iter().map(|offered| offered.rendition).filter(|own| own.kind() != Kind::Meta) {
            let has_segment = |listing: &Listing| listing.has_segment().then_some(Ok(()));
            let limit = 2 * target + Duration::from_secs(2);
            self.muxers.find(grant, (purpose, rendition), limit, has_segment).await.ok_or_else(late)??;
        }
        let listings = self.muxers.listings(grant, purpose);
        let mut keys = None::<Schedule>;
        let listings = loop {
            let dates = {
                let now: Vec<_> = listings.iter().map(|(rendition, listing)| (*rendition, listing.borrow())).collect();
                let dates = || now.iter().flat_map(|(_, listing)| listing.dates());
                if grant.encryption().is_none() || keys.as_ref().is_some_and(|keys| keys.covers(dates())) {
                    break now;
                }
                dates().collect()
            };
            keys = self.encrypted.keys.schedule(grant, dates).await?;
        };
        let representations = listings.iter().filter_map(|(rendition, listing)| {
            // A track that only an earlier source had is not measured any more.
            let of_kind = offered.iter().filter(|offered| offered.rendition.kind() == rendition.kind());
            let measure = &of_kind.min_by_key(|offered| offered.rendition != *rendition).or(offered.first())?.measure;
            let segments = if self.takes_signatures { &folders.dash } else { &folders.hls };
            Some(Representation {
                rendition: *rendition,
                measure,
                folder: &folders.hls,
                template: (segments, Variant { rendition: *rendition, format }.template()),
                entries: listing.listed(),
                next: listing.parts.as_ref().and_then(|parts| parts.next_date),
            })
        });
        let (_, first) = listings.first().ok_or_else(unfit)?;
        write_manifest(&representations.collect::<Vec<_>>(), Some(timing(first, format, target, reader)), keys.as_ref())
            .ok_or_else(late)
    }

    async fn send_on(
        &self,
        grant: &PlayGrant,
        (key, variant): (Prefix, Variant),
        name: DatedName,
        path: &str,
        auth: RequestAuth<'_>,
    ) -> Result<Reply, Problem> {
        // The signature of a segment to come would outlast the token.
        let has_begun = |listing: &Listing| {
            let newest = listing.entries.last()?.date?;
            (name.date < newest || name.is_of(newest)).then_some(Ok(()))
        };
        let muxer = (Purpose::Variants(variant.format), variant.rendition);
        self.muxers.find(grant, muxer, FILE_TIMEOUT, has_begun).await.ok_or_else(missing_file)??;
        let file = FileName::Dated(variant, name).to_string();
        let signature = self.takes_signatures.then(|| self.context.access.sign_file(grant, &file)).flatten();
        let query = signature.map(|signature| format!("sig={signature}")).or_else(|| auth.token_query());
        let query = query.map(|query| format!("?{query}")).unwrap_or_default();
        Ok(Reply::redirect(format!("{}{key}{file}{query}", Folders::new(path, path).hls)))
    }
}

/// Low-latency mode lists a segment before its length is known, which players bear only while segments are short.
fn timing(listing: &Listing, format: Format, target: Duration, reader: Reader) -> Live {
    let target = target.as_micros() as Micros;
    // A fragment's segment is whole only when the next fragment has come.
    let bursts = Micros::from(format.burst_seconds()) * SECOND;
    let takes_whole_segments = bursts > 0 || format.tier() != Tier::Short || reader == Reader::GStreamer;
    let delay = takes_whole_segments.then_some(target.max(bursts) + 3 * SECOND);
    let depth = (listing.listed_seconds.max(listing.rewind_seconds) as Micros * SECOND).max(3 * target);
    Live { origin: 0, depth: Some(depth), target, delay, is_over: listing.is_over, reader }
}
