//! Finds the stream that holds the renditions, for `master.m3u8`, `llhls.m3u8` and `manifest.mpd`.

use std::{sync::Arc, time::Duration};

use actix_web::{ResponseError, http::StatusCode};
use tokio::time::timeout;
use weir_core::{
    Access, Media,
    channel::{Layout, Renditions},
    grant::PlayGrant,
    http::{Problem, RequestAuth, encode},
};
use weir_media::{Kind, Summary, mp4::Cbcs, ts};
use weir_protocol::{
    StreamId,
    control::{Name, Profile},
    encryption::Scheme,
    hls,
    rules::Gives,
};

use super::muxers::{Muxers, Purpose};

/// A stream that has just begun has a segment at its second keyframe.
pub(super) const FIRST_SEGMENT_TIMEOUT: Duration = Duration::from_secs(25);
const JOB_START_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum Offer {
    /// `path` is set if it is another stream than the one asked for.
    Tracks { grant: PlayGrant, summary: Arc<Summary>, path: Option<String>, has_sound_rung: bool },
    /// A multivariant playlist of streams that are known only by their names. Never for low latency.
    Named(String),
}

pub(super) struct Master<'a> {
    pub access: &'a Access,
    pub media: &'a Media,
    pub muxers: &'a Muxers,
    pub auth: RequestAuth<'a>,
    pub grant: PlayGrant,
    pub is_low_latency: bool,
}

pub(super) fn too_early() -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the stream has no segment yet")
}

impl Master<'_> {
    pub async fn offer(&self) -> Result<Offer, Problem> {
        let offer = self.find().await?;
        if let (Offer::Tracks { summary, .. }, Some(Scheme::Cbcs)) = (&offer, self.grant.encryption())
            && let Some(why) = summary.measures.iter().find_map(|(_, measure)| Cbcs::why_unsupported(&measure.track))
        {
            return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, format!("{why}; give the stream renditions")));
        }
        Ok(offer)
    }

    async fn find(&self) -> Result<Offer, Problem> {
        let is_ruled = || self.media.policy(self.grant.stream()).has_renditions();
        if let Some(ladder) = self.grant.stream().ladder().filter(|_| is_ruled()) {
            // Reading the stream brings its terms here. One that is not live has no ladder to wait for.
            let is_live = !self.summary(&self.grant).await.is_err_and(|why| why.status_code() == StatusCode::NOT_FOUND);
            if is_live && is_ruled() {
                let rungs = self.media.policy(self.grant.stream()).renditions.unwrap_or_default();
                return self.of_ladder(ladder, Profile::parse(&rungs, "", "").has_sound_rung).await;
            }
        }
        let mut renditions = self.renditions().await;
        if renditions.as_ref().is_none_or(|renditions| renditions.layout == Layout::Original) {
            let original = self.summary(&self.grant).await;
            // While that waited, a channel may have gone live.
            renditions = self.renditions().await;
            let is_encoded = renditions.as_ref().is_some_and(|renditions| {
                let is_unfit =
                    original.as_ref().is_ok_and(|summary| !self.is_low_latency && lacks_classic_video(summary));
                renditions.layout != Layout::Original
                    || is_unfit && renditions.viewed.is_none() && !renditions.streams.is_empty()
            });
            if !is_encoded {
                return self.of_original(original);
            }
        }
        match (renditions, self.grant.stream().as_str().parse::<Name>()) {
            (Some(Renditions { layout: Layout::Ladder, has_sound_rung, .. }), Ok(_))
                if let Some(ladder) = self.grant.stream().ladder() =>
            {
                self.of_ladder(ladder, has_sound_rung).await
            }
            (Some(Renditions { streams, .. }), Ok(_)) => self.of_separate(&streams).await,
            _ => self.of_original(self.summary(&self.grant).await),
        }
    }

    /// Without the directory, the stream itself is still served.
    async fn renditions(&self) -> Option<Renditions> {
        let renditions = self.media.renditions(&self.grant).await;
        renditions.inspect_err(|error| weir_core::throttled!(warn, %error, "cannot read a channel")).ok().flatten()
    }

    async fn summary(&self, grant: &PlayGrant) -> Result<Arc<Summary>, Problem> {
        self.muxers.summary(grant, Purpose::Probe, FIRST_SEGMENT_TIMEOUT).await.ok_or_else(too_early)?
    }

    fn of_original(&self, summary: Result<Arc<Summary>, Problem>) -> Result<Offer, Problem> {
        match summary {
            // Fragments that cannot be taken apart may still play as they are.
            Err(problem) if problem.status_code() == StatusCode::UNSUPPORTED_MEDIA_TYPE && !self.is_low_latency => {
                Ok(Offer::Named(hls::master([(None, "index.m3u8".into())].into_iter())))
            }
            summary => {
                Ok(Offer::Tracks { grant: self.grant.clone(), summary: summary?, path: None, has_sound_rung: false })
            }
        }
    }

    /// While no encoder gets its job done, viewers are better off with the source than with nothing.
    async fn of_ladder(&self, ladder: StreamId, has_sound_rung: bool) -> Result<Offer, Problem> {
        match self.of_stream(ladder, has_sound_rung).await {
            Err(problem) => self.of_original(self.summary(&self.grant).await).map_err(|_| problem),
            listed => listed,
        }
    }

    /// Waits for a stream that an encoder is about to begin.
    async fn of_stream(&self, stream: StreamId, has_sound_rung: bool) -> Result<Offer, Problem> {
        let is_channel = self.grant.stream().as_str().parse::<Name>().is_ok();
        let path = if is_channel { stream.as_str().into() } else { encode(stream.as_str()) };
        let grant = self.auth.preview(self.access, stream, Gives::NothingClear).await?;
        let mut source = self.media.watch_source(&grant);
        let mut summary = self.summary(&grant).await;
        if summary.as_ref().is_err_and(|problem| problem.status_code() == StatusCode::NOT_FOUND) {
            let _waiting = self.muxers.start_waiting()?;
            timeout(JOB_START_TIMEOUT, source.wait()).await.map_err(|_| too_early())?;
            summary = self.summary(&grant).await;
        }
        Ok(Offer::Tracks { grant, summary: summary?, path: Some(path), has_sound_rung })
    }

    async fn of_separate(
        &self,
        streams: &[(Option<weir_protocol::control::Resolution>, String)],
    ) -> Result<Offer, Problem> {
        let no_rendition = || Problem::new(StatusCode::NOT_FOUND, "the channel has no rendition yet");
        let (_, first) = streams.first().ok_or_else(no_rendition)?;
        if self.is_low_latency {
            return self.of_stream(first.parse().map_err(|_| no_rendition())?, false).await;
        }
        let named = streams.iter().map(|(resolution, stream)| (*resolution, format!("../{stream}/index.m3u8")));
        Ok(Offer::Named(hls::master(named)))
    }
}

fn lacks_classic_video(summary: &Summary) -> bool {
    let mut tracks = summary.measures.iter().map(|(_, measure)| &measure.track);
    tracks.any(|track| track.kind() == Kind::Video && ts::why_unsupported(track).is_some())
}
