//! `weir check`. It follows playlists over time, holds them to the rules of `conformance`, and their media to them.

mod follower;
mod media;

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::Instant;
use url::Url;
use weir_core::socket::http_client;
use weir_protocol::conformance::{
    Breach, name_of, playlist,
    variants::{self, Declared},
};

use self::follower::Follower;
use super::terminal;

const MAX_FILE_BYTES: usize = 256 << 20;
const TIMEOUT: Duration = Duration::from_secs(70);

/// Check an HLS stream against the rules that Apple's players enforce
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir check 'https://cdn.example.com/hls/room/main/llhls.m3u8?tkn=…'")]
pub struct Args {
    /// A multivariant or a media playlist, of any server
    url: Url,
    /// How long to follow playlists that grow
    #[arg(long, default_value = "30s", value_parser = humantime::parse_duration)]
    time: Duration,
}

/// What the followers of all playlists share.
#[derive(Default)]
struct Report {
    breaches: RefCell<Breaches>,
    /// The first `EXT-X-SERVER-CONTROL` of any playlist.
    server_control: RefCell<Option<String>>,
    /// Some segments are encrypted.
    has_unread: Cell<bool>,
}

impl Report {
    fn add(&self, playlist: &Url, (rule, case): Breach) {
        self.breaches.borrow_mut().entry((name_of(playlist), rule)).or_insert((case, 0)).1 += 1;
    }
}

/// By the playlist and the rule: the first case, and how many there were.
type Breaches = BTreeMap<(String, &'static str), (String, usize)>;

async fn fetch(url: &Url) -> Result<Bytes> {
    let failed = |error: &dyn std::fmt::Display| anyhow!("cannot fetch {}: {error}", name_of(url));
    let mut response = http_client().get(url.as_str()).timeout(TIMEOUT).send().await.map_err(|error| failed(&error))?;
    ensure!(response.status().is_success(), failed(&response.status()));
    let body = tokio::time::timeout(TIMEOUT, response.body().limit(MAX_FILE_BYTES)).await;
    body.map_err(|error| failed(&error))?.map_err(|error| failed(&error))
}

pub async fn run(Args { url, time }: Args) -> Result<()> {
    let report = Report::default();
    let text = String::from_utf8_lossy(&fetch(&url).await?).into_owned();
    let lines = playlist::lines(&text).context("it is no playlist: the first line is not #EXTM3U")?;
    let (mut playlists, breaches) = variants::read(&lines, &url);
    breaches.into_iter().for_each(|breach| report.add(&url, breach));
    if playlists.is_empty() {
        playlists.push((url, Declared::default()));
    }
    let (count, until) = (playlists.len(), Instant::now() + time);
    let follow = |(url, declared)| Follower::new(url, declared, &report).follow(until);
    let segments: usize = join_all(playlists.into_iter().map(follow)).await.into_iter().sum();
    let breaches = report.breaches.take();
    for ((playlist, rule), (case, times)) in &breaches {
        terminal::print(&format!("{playlist}: {rule}: {} ({times}×)", case.escape_debug()))?;
    }
    ensure!(breaches.is_empty(), "rules were broken in {} ways", breaches.len());
    ensure!(segments > 0, "no segment was listed");
    let unread = if report.has_unread.get() { "; the media of those that are encrypted was not read" } else { "" };
    terminal::print(&format!("No breach in {count} media playlists and {segments} segments{unread}"))
}
