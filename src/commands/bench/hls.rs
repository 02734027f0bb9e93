//! Load on HLS: each viewer keeps a connection, and asks once per segment for the playlist and what is new in it.

use std::{cell::RefCell, ops::Range, path::PathBuf, time::Instant};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use tokio::{
    fs,
    io::{AsyncReadExt, AsyncWriteExt},
    time::{sleep_until, timeout},
};
use url::{Position, Url};
use weir_config::{Settings, read_text};
use weir_core::{
    context::keyring,
    relay::FragmentClient,
    socket::{Transport, connect},
};
use weir_protocol::{
    StreamId,
    auth::Action,
    fragments::Fragment,
    hls::{Entry, Playlist},
};

use super::{
    Args, CONCURRENT_CONNECTS, REQUEST_TIMEOUT,
    fragments::{target, wait},
    http_url,
    meter::{Meter, Report, time_joins},
    synthetic::{SyntheticFragments, ViewerStats},
};
use crate::commands::target::{Intent, own_token};

const MAX_HEAD_BYTES: usize = 8192;
const MAX_BODY_BYTES: usize = 256 << 20;
/// In a playlist that is written to a folder.
const LISTED: usize = 30;

enum Destination {
    Node(Box<FragmentClient>),
    Folder(PathBuf, Vec<Entry>),
}

struct Player<'a> {
    socket: Transport,
    playlist: Url,
    /// The last segment that was seen in it.
    known: Option<String>,
    /// Buffers that all players share, since few of them are reading at any time.
    spare: &'a RefCell<Vec<Vec<u8>>>,
}

pub async fn run(args: &Args, settings: &Settings, ids: &[StreamId], mut meter: Meter) -> Result<Report> {
    let fragments = &SyntheticFragments::new(args, settings)?;
    let count = args.fragments.get();
    let spare = RefCell::default();
    let keys = keyring(settings);
    let mut destinations = Vec::new();
    for id in ids {
        // There is no playlist before the first segment, so that one is not measured.
        let mut destination = Destination::open(args.publish_url(), id, settings).await?;
        destination.put(Instant::now(), || fragments.pack(0)).await?;
        destinations.push(destination);
    }
    let listed = args.tokens.as_deref().map(read_text).transpose().map_err(anyhow::Error::msg)?.unwrap_or_default();
    let tokens = RefCell::new(listed.split_whitespace().map(String::from).cycle());
    let open = async |id| {
        let mut url = http_url(&args.url, "hls/{stream}/index.m3u8", id)?;
        let given = tokens.borrow_mut().next();
        if let Some(token) = given.or_else(|| own_token(&keys, Action::Play, id)) {
            url.query_pairs_mut().append_pair("tkn", &token);
        }
        Player::open(url, &spare).await
    };
    let players: Vec<_> = stream::iter(args.watched(ids)).map(open).buffered(CONCURRENT_CONNECTS).try_collect().await?;

    meter.begin();
    let publish = async |(index, destination): (usize, &mut Destination)| {
        for number in 0..count {
            destination.put(meter.start + fragments.due(index, number), || fragments.pack(number + 1)).await?;
        }
        anyhow::Ok(())
    };
    let watch = async |mut player: Player| {
        let mut stats = ViewerStats::default();
        let mut due = meter.start + fragments.interval.mul_f64(fastrand::f64());
        while stats.last < Some(count as u64) && due < meter.start + fragments.due(0, count) + REQUEST_TIMEOUT {
            sleep_until(due.into()).await;
            for segment in player.news().await? {
                let receive = |data: &[u8]| fragments.receive(data, &mut stats).map(|()| data.len());
                meter.progress.inc(player.get(&segment, receive).await?? as u64);
            }
            due += fragments.interval;
        }
        anyhow::Ok(stats.delays)
    };
    let join = async || {
        let mut player = open(&ids[0]).await?;
        player.get(&player.known.clone().context("the playlist is empty")?, |_| ()).await
    };
    let (_, delays, joins) = tokio::try_join!(
        try_join_all(destinations.iter_mut().enumerate().map(publish)),
        async { try_join_all(players.into_iter().map(watch)).await.context("a viewer failed") },
        time_joins(args.joiners, fragments.due(0, count), join),
    )?;
    meter.finish(delays.concat(), joins)
}

impl Destination {
    async fn open(url: &str, id: &StreamId, settings: &Settings) -> Result<Self> {
        let Some(root) = url.strip_prefix("file://") else {
            let url = url.strip_prefix("http").map_or(url.into(), |rest| format!("ws{rest}"));
            return Ok(Self::Node(target(&url, settings)?.open(id, Intent::Push).await?.into()));
        };
        let folder = PathBuf::from(root).join(id.as_str());
        fs::create_dir_all(&folder).await.with_context(|| format!("cannot make {}", folder.display()))?;
        Ok(Self::Folder(folder, Vec::new()))
    }

    async fn put(&mut self, at: Instant, pack: impl FnOnce() -> Fragment) -> Result<()> {
        match self {
            Self::Node(client) => {
                wait(client, at).await?;
                client.send(&pack()).await.context("a publisher failed")
            }
            Self::Folder(folder, entries) => {
                sleep_until(at.into()).await;
                let fragment = pack();
                let sequence = entries.last().map_or(0, |last| last.sequence + 1);
                let uri = format!("{sequence}.ts");
                let seconds = fragment.duration;
                fs::write(folder.join(&uri), fragment.data).await?;
                entries.drain(..entries.len().saturating_sub(LISTED));
                entries.push(Entry { uri, sequence, discontinuity_sequence: 0, seconds, ..Entry::default() });
                let playlist = Playlist { target_seconds: seconds.ceil() as u64, ..Playlist::default() };
                fs::write(folder.join("draft"), playlist.write(entries)).await?;
                Ok(fs::rename(folder.join("draft"), folder.join("index.m3u8")).await?)
            }
        }
    }
}

impl<'a> Player<'a> {
    async fn open(playlist: Url, spare: &'a RefCell<Vec<Vec<u8>>>) -> Result<Self> {
        ensure!(matches!(playlist.scheme(), "http" | "https"), "write a URL such as http://127.0.0.1:8080/");
        let host = playlist.host_str().unwrap_or_default();
        let port = playlist.port_or_known_default().unwrap_or_default();
        let socket =
            connect(host, port, playlist.scheme() == "https", REQUEST_TIMEOUT).await.context("cannot connect")?;
        let mut player = Self { socket, playlist, known: None, spare };
        player.news().await.map(|_| player)
    }

    /// The segments that the playlist has gained.
    async fn news(&mut self) -> Result<Vec<String>> {
        let known = self.known.clone();
        let read = |text: &[u8]| -> Vec<String> {
            let text = String::from_utf8_lossy(text);
            let newest_first = text.lines().rev().filter(|line| !line.starts_with('#'));
            newest_first.take_while(|uri| Some(*uri) != known.as_deref()).map(String::from).collect()
        };
        let mut news = self.get("", read).await?;
        self.known = news.first().cloned().or(known);
        news.reverse();
        Ok(news)
    }

    /// `uri` is relative to the playlist.
    async fn get<T>(&mut self, uri: &str, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let url = self.playlist.join(uri)?;
        let mut buffer = self.spare.borrow_mut().pop().unwrap_or_default();
        let request = format!("GET {} HTTP/1.1\r\nhost: {}\r\n\r\n", &url[Position::BeforePath..], url.authority());
        self.socket.write_all(request.as_bytes()).await?;
        self.socket.flush().await?;
        let body = timeout(REQUEST_TIMEOUT, self.receive(&mut buffer))
            .await
            .map_err(|_| anyhow!("the server did not answer"))??;
        let outcome = read(&buffer[body]);
        self.spare.borrow_mut().push(buffer);
        Ok(outcome)
    }

    /// Returns where in the buffer the body is.
    async fn receive(&mut self, buffer: &mut Vec<u8>) -> Result<Range<usize>> {
        buffer.resize(buffer.len().max(MAX_HEAD_BYTES), 0);
        let mut filled = 0;
        let body = loop {
            let read = self.socket.read(&mut buffer[filled..MAX_HEAD_BYTES]).await?;
            ensure!(read > 0, "the server closed the connection, or its headers are too long");
            filled += read;
            if let Some(body) = body_of(&buffer[..filled])? {
                break body;
            }
        };
        buffer.resize(buffer.len().max(body.end), 0);
        self.socket.read_exact(&mut buffer[filled.min(body.end)..body.end]).await?;
        Ok(body)
    }
}

/// `None` until the response's head is whole.
fn body_of(response: &[u8]) -> Result<Option<Range<usize>>> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut head = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(start) = head.parse(response)? else { return Ok(None) };
    ensure!(head.code == Some(200), "the server answered with status {}", head.code.unwrap_or_default());
    let length = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
    let length = length.and_then(|header| str::from_utf8(header.value).ok()?.parse::<usize>().ok());
    let length =
        length.filter(|length| *length <= MAX_BODY_BYTES).context("the answer has no usable Content-Length")?;
    Ok(Some(start..start + length))
}
