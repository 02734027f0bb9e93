//! A viewer of low-latency HLS, which asks as hls.js does: for each track, a blocking reload and then the new part.

use std::{cell::RefCell, io::Read};

use anyhow::{Context, Result, anyhow, ensure};
use awc::{Client, Connector, http::header};
use bytes::Bytes;
use flate2::read::GzDecoder;
use futures_util::{Stream, StreamExt, stream};
use url::Url;

use super::REQUEST_TIMEOUT;

const MAX_BODY_BYTES: usize = 64 << 20;

struct Track {
    /// With a connection of its own.
    client: Client,
    playlist: Url,
    /// Unset before the first reload.
    next: Option<Place>,
    takes_deltas: bool,
    cookies: RefCell<String>,
}

/// Yields the parts of the first variant and of its audio, from the newest keyframe on.
pub(super) async fn open(url: Url, takes_deltas: bool) -> Result<impl Stream<Item = Result<Bytes>>> {
    let mut first = Track::new(url, String::new());
    let mut answer = first.get(&first.playlist).await?;
    if let Err(moved) = answer {
        first.playlist = moved;
        answer = first.get(&first.playlist).await?;
    }
    let text = String::from_utf8(answer.map_err(|_| anyhow!("the playlist has moved twice"))?.into())?;
    let video = text.lines().find(|line| !line.is_empty() && !line.starts_with('#'));
    let audio = text.lines().find(|line| line.starts_with("#EXT-X-MEDIA:TYPE=AUDIO")).and_then(uri_of);
    let mut tracks = Vec::new();
    for uri in video.into_iter().chain(audio) {
        let track = Track { takes_deltas, ..Track::new(first.playlist.join(uri)?, first.cookies.borrow().clone()) };
        let parts = stream::unfold(track, async |mut track| Some((track.next_parts().await, track)));
        tracks.push(Box::pin(parts));
    }
    Ok(stream::select_all(tracks).map(|parts| parts.map(Bytes::from)))
}

fn uri_of(line: &str) -> Option<&str> {
    line.split_once("URI=\"")?.1.split('"').next()
}

/// A segment's number, and the index of a part in it.
type Place = (u64, u64);

/// Each part's place and line, and the place of the next part.
fn parts_in(playlist: &str) -> (Vec<(Place, &str)>, Place) {
    let mut place = (0, 0);
    let mut parts = Vec::new();
    for line in playlist.lines() {
        if line.starts_with("#EXT-X-PART:") {
            parts.push((place, line));
            place.1 += 1;
        } else if line.starts_with("#EXTINF:") {
            place = (place.0 + 1, 0);
        } else if let Some(skipped) = line.strip_prefix("#EXT-X-SKIP:SKIPPED-SEGMENTS=") {
            place.0 += skipped.parse().unwrap_or(0);
        } else if let Some(first) = line.strip_prefix("#EXT-X-MEDIA-SEQUENCE:") {
            place = (first.parse().unwrap_or(0), 0);
        }
    }
    (parts, place)
}

impl Track {
    fn new(playlist: Url, cookies: String) -> Self {
        let connector = Connector::new().conn_lifetime(10 * REQUEST_TIMEOUT).timeout(REQUEST_TIMEOUT);
        let client = Client::builder().connector(connector).disable_redirects().timeout(REQUEST_TIMEOUT).finish();
        Self { client, playlist, next: None, takes_deltas: false, cookies: cookies.into() }
    }

    async fn next_parts(&mut self) -> Result<Vec<u8>> {
        let mut url = self.playlist.clone();
        if let Some((segment, part)) = self.next {
            url.query_pairs_mut()
                .append_pair("_HLS_msn", &segment.to_string())
                .append_pair("_HLS_part", &part.to_string())
                .extend_pairs(self.takes_deltas.then_some(("_HLS_skip", "YES")));
        }
        let moved = |_| anyhow!("a media playlist or a part has moved");
        let text = String::from_utf8(self.get(&url).await?.map_err(moved)?.into())?;
        let (parts, next) = parts_in(&text);
        let newest_entry = || parts.iter().rfind(|(_, line)| line.contains("INDEPENDENT=YES")).map(|(place, _)| *place);
        let from = self.next.or_else(newest_entry).context("the playlist lists no part to start with")?;
        let mut media = Vec::new();
        for (_, line) in parts.into_iter().filter(|(place, _)| *place >= from) {
            let url = self.playlist.join(uri_of(line).context("a part has no URI")?)?;
            media.extend_from_slice(&self.get(&url).await?.map_err(moved)?);
        }
        self.next = Some(next);
        Ok(media)
    }

    /// The inner error is a redirection.
    async fn get(&self, url: &Url) -> Result<Result<Bytes, Url>> {
        let request = self.client.get(url.as_str()).insert_header((header::ACCEPT_ENCODING, "gzip"));
        let request = request.insert_header((header::COOKIE, self.cookies.borrow().as_str()));
        let mut response = request.send().await.map_err(|error| anyhow!("{error}"))?;
        let body = response.body().limit(MAX_BODY_BYTES).await?;
        let text = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
        // Some servers tie a viewer to its session by one.
        self.cookies
            .borrow_mut()
            .extend(text(header::SET_COOKIE).and_then(|cookie| cookie.split_inclusive(';').next()));
        if let Some(location) = text(header::LOCATION) {
            return Ok(Err(url.join(location)?));
        }
        ensure!(response.status().is_success(), "the server answered with status {}", response.status());
        if text(header::CONTENT_ENCODING).is_none() {
            return Ok(Ok(body));
        }
        let mut plain = Vec::new();
        GzDecoder::new(&body[..]).take(MAX_BODY_BYTES as u64).read_to_end(&mut plain)?;
        Ok(Ok(plain.into()))
    }
}
