//! The routes of live HLS: `/hls/{stream}/index.m3u8`, and the segments beside it.

pub mod direct;

use std::sync::Arc;

use actix_http::{StatusCode, header};
use actix_web::HttpResponse;
use bytes::Bytes;
use weir_actors::{
    Node,
    hls::{Segment, Unavailable},
};
use weir_protocol::hls::{PLAYLIST_TYPE, SEGMENT_TYPE, SegmentName, with_query};

use super::visit::{self, Visit};
use crate::problem::Problem;

pub struct Wanted<'a> {
    /// URL-encoded.
    stream: &'a str,
    /// Unset for the playlist.
    segment: Option<SegmentName>,
}

pub enum Answer {
    Playlist(Bytes),
    Segment(Arc<Segment>),
}

impl<'a> Wanted<'a> {
    pub fn parse(path: &'a str) -> Option<Self> {
        let (stream, file) = path.strip_prefix("/hls/")?.rsplit_once('/')?;
        Some(Self { stream, segment: if file == "index.m3u8" { None } else { Some(file.parse().ok()?) } })
    }

    pub async fn answer(&self, node: &Arc<Node>, visit: Visit<'_>) -> Result<Answer, Problem> {
        let grant = visit.play(node, visit::stream_id(self.stream)?)?;
        let answer = match self.segment {
            Some(name) => node.hls_segment(grant, name).await.map(Answer::Segment),
            None => node.hls_playlist(grant).await.map(|playlist| Answer::Playlist(pass_token_on(playlist, visit))),
        };
        answer.map_err(|unavailable| {
            let status = match unavailable {
                Unavailable::Stream(ending) => visit::ended(ending),
                Unavailable::Early => StatusCode::SERVICE_UNAVAILABLE,
                Unavailable::Segment => StatusCode::NOT_FOUND,
                Unavailable::Unplayable(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            };
            Problem::new(status, unavailable)
        })
    }
}

pub fn pass_token_on(playlist: Bytes, visit: Visit<'_>) -> Bytes {
    visit.token_query().map_or(playlist.clone(), |query| with_query(&String::from_utf8_lossy(&playlist), &query).into())
}

/// A token in the URL is part of a cache's key. One in a header is not, so the answer is then for that client alone.
pub fn cache_control(is_final: bool, visit: Visit<'_>) -> &'static str {
    match (is_final, visit.bearer.is_empty()) {
        (true, true) => "public, max-age=3600, immutable",
        (true, false) => "private, max-age=3600, immutable",
        (false, true) => "public, max-age=1",
        (false, false) => "private, max-age=1",
    }
}

impl Answer {
    /// The content type, the cache control and the body.
    fn parts(&self, visit: Visit<'_>) -> (&'static str, &'static str, &Bytes) {
        match self {
            Self::Playlist(text) => (PLAYLIST_TYPE, cache_control(false, visit), text),
            Self::Segment(segment) => (SEGMENT_TYPE, cache_control(true, visit), &segment.data),
        }
    }

    pub fn into_response(self, visit: Visit<'_>) -> HttpResponse {
        let (content_type, cache, body) = self.parts(visit);
        HttpResponse::Ok().content_type(content_type).insert_header((header::CACHE_CONTROL, cache)).body(body.clone())
    }
}
