//! Reloads one media playlist as a player does, and fetches what it lists.

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::time::{Instant, sleep_until};
use url::Url;
use weir_media::{Micros, SECOND};
use weir_protocol::conformance::{
    Breach,
    playlist::{Playlist, Segment, lines},
    rules,
    variants::Declared,
};

use super::{Report, fetch, media};

const RELOAD: Duration = Duration::from_millis(500);
/// Of a playlist that reaches far back, only this many of the newest segments are fetched.
const MAX_SEGMENTS: usize = 30;

pub struct Follower<'a> {
    url: Url,
    declared: Declared,
    report: &'a Report,
    init: Option<(String, Bytes)>,
    /// The last segment that was fetched, and where it ends on the clock of its media.
    last: Option<(Segment, Option<Micros>)>,
    fetched: usize,
}

impl<'a> Follower<'a> {
    pub fn new(url: Url, declared: Declared, report: &'a Report) -> Self {
        Self { url, declared, report, init: None, last: None, fetched: 0 }
    }

    /// Returns how many segments it has checked.
    pub async fn follow(mut self, until: Instant) -> usize {
        let mut before = None::<Playlist>;
        loop {
            let due = Instant::now() + RELOAD;
            match self.reload(before.as_ref()).await {
                Ok(playlist) => before = Some(playlist),
                Err(error) => self.add([("a playlist can be had", format!("{error:#}"))]),
            }
            if due > until || before.as_ref().is_none_or(Playlist::is_over) {
                return self.fetched;
            }
            sleep_until(due).await;
        }
    }

    fn add(&self, breaches: impl IntoIterator<Item = Breach>) {
        breaches.into_iter().for_each(|breach| self.report.add(&self.url, breach));
    }

    async fn reload(&mut self, before: Option<&Playlist>) -> Result<Playlist> {
        let text = fetch(&self.url).await?;
        let playlist = Playlist::read(&lines(&String::from_utf8_lossy(&text)).context("it lacks #EXTM3U")?);
        self.add(rules::of_playlist(&playlist));
        self.add(before.into_iter().flat_map(|before| rules::of_change(before, &playlist)));
        let control = playlist.tag("EXT-X-SERVER-CONTROL").unwrap_or("none");
        let first = self.report.server_control.borrow_mut().get_or_insert_with(|| control.into()).clone();
        if control != first {
            self.add([("EXT-X-SERVER-CONTROL is the same everywhere and always", format!("{first} and {control}"))]);
        }
        let is_encrypted = playlist.attributes("EXT-X-KEY").text("METHOD").is_some_and(|method| method != "NONE");
        self.report.has_unread.set(self.report.has_unread.get() || is_encrypted);
        for segment in &playlist.segments[playlist.segments.len().saturating_sub(MAX_SEGMENTS)..] {
            let is_new = self.last.as_ref().is_none_or(|(last, _)| segment.sequence > last.sequence);
            if let Some(uri) = segment.uri.as_ref().filter(|_| is_new && !segment.is_gap) {
                self.fetched += 1;
                let checked = if is_encrypted || segment.is_range { Ok(None) } else { self.check(uri, segment).await };
                let unreadable = |error| self.add([("a listed file can be had and read", format!("{error:#}"))]);
                self.last = Some((segment.clone(), checked.map_err(unreadable).ok().flatten()));
            }
        }
        Ok(playlist)
    }

    /// Returns where the next segment should begin.
    async fn check(&mut self, uri: &str, segment: &Segment) -> Result<Option<Micros>> {
        if let Some(map) = segment.map.as_ref().filter(|map| self.init.as_ref().is_none_or(|(known, _)| known != *map))
        {
            self.init = Some((map.clone(), fetch(&self.url.join(map)?).await?));
        }
        let data = fetch(&self.url.join(uri)?).await?;
        let mut parts = Vec::new();
        for part in segment.parts.iter().filter(|part| !part.is_set("GAP") && part.text("BYTERANGE").is_none()) {
            let Some(uri) = part.text("URI") else { continue };
            parts.push((part.number("DURATION").unwrap_or(0.0), fetch(&self.url.join(uri)?).await?));
        }
        if self.declared.is_subtitles && segment.map.is_none() || data.starts_with(b"WEBVTT") {
            self.add(parts.iter().map(|(_, part)| part).chain([&data]).filter_map(|file| media::check_webvtt(file)));
            return Ok(None);
        }
        if !parts.is_empty() && !parts.iter().flat_map(|(_, part)| part).eq(&data) {
            self.add([("a segment's media is that of its parts", segment.sequence.to_string())]);
        }
        let init = self.init.as_ref().filter(|_| segment.map.is_some()).map(|(_, init)| &init[..]);
        self.add(init.and_then(|init| media::check_parts(init, &parts)));
        let samples = media::read(init, &data)?;
        let follows = |(last, _): &&(Segment, _)| {
            last.sequence + 1 == segment.sequence && last.discontinuity_sequence == segment.discontinuity_sequence
        };
        let expected = self.last.as_ref().filter(follows).and_then(|(_, end)| *end);
        self.add(media::check(&samples, segment, &self.declared, expected));
        let start = media::start(&samples).or(expected);
        Ok(start.map(|start| start.saturating_add((segment.seconds.clamp(0.0, 86_400.0) * SECOND as f64) as Micros)))
    }
}
