//! Follows one media playlist. A task of its own fetches the next segment while one plays.

use std::{
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    sync::mpsc,
    task::JoinHandle,
    time::{Instant, sleep},
};
use url::Url;
use weir_core::task;
use weir_protocol::{
    Backoff,
    hls::remote::{HlsError, PlaylistReader, Segment},
};

use super::{
    Failure,
    http::{Fetched, Fetcher, Wanted},
    segments::{Frames, SegmentReader},
};

/// A long playlist is read again after this many.
const SEGMENTS_PER_LOAD: usize = 64;
const RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(1));
/// How long a request is made again: before anything has played, for a segment, and for the playlist.
pub(super) const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const SEGMENT_PATIENCE: Duration = Duration::from_secs(6);
const PLAYLIST_PATIENCE: Duration = Duration::from_secs(15);
/// For any request that is refused. A cache may list a segment a moment before it has it.
const REFUSED_PATIENCE: Duration = Duration::from_secs(2);
/// After so many segments in a row that cannot be had, the playlist counts as broken.
const MAX_SKIPPED: usize = 3;
/// An audio rendition that has failed is tried again after this, while the others play on.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

pub(super) enum News {
    /// The flag is [`Segment::is_overdue`].
    Frames(Frames, bool),
    /// Nothing comes for a while, with what an operator should hear of that.
    Gap(Option<String>),
    Failed(String),
    Ended,
}

pub(super) struct Rendition {
    news: mpsc::Receiver<News>,
    task: JoinHandle<()>,
}

impl Rendition {
    /// `loaded` is the playlist, if that has been fetched already.
    pub fn start(fetcher: Fetcher, url: Url, playlist: PlaylistReader, loaded: Option<Fetched>) -> Self {
        let (out, news) = mpsc::channel(1);
        let reader = SegmentReader::default();
        let mut follower = Follower { fetcher, url, playlist, loaded, reader, out, has_played: false };
        let task = task::spawn(async move {
            while let Err(failure) = follower.follow().await {
                follower.tell(News::Failed(failure.to_string())).await;
                sleep(PAUSE_AFTER_FAILURE).await;
            }
            follower.tell(News::Ended).await;
            std::future::pending().await
        });
        Self { news, task }
    }

    pub fn poll_news(&mut self, cx: &mut Context<'_>) -> Poll<News> {
        self.news.poll_recv(cx).map(|news| news.unwrap_or(News::Failed("a segment cannot be read".into())))
    }
}

impl Drop for Rendition {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The failures of one request.
struct Tries {
    backoff: Backoff,
    spent: Duration,
}

impl Tries {
    const NONE: Self = Self { backoff: RETRY, spent: Duration::ZERO };

    /// Pauses if the request is to be made again, as it always is once unless that is hopeless.
    async fn again(&mut self, failure: Failure, began: Instant, patience: Duration) -> Result<(), Failure> {
        let patience = match failure {
            Failure::Passing(_) => patience,
            Failure::Refused(_) => patience.min(REFUSED_PATIENCE),
            Failure::Lasting(_) => return Err(failure),
        };
        if !self.spent.is_zero() && self.spent + began.elapsed() >= patience {
            return Err(failure);
        }
        sleep(self.backoff.pause()).await;
        self.spent += began.elapsed();
        Ok(())
    }
}

/// Fetches a playlist until `read` takes it.
pub(super) async fn load<T>(
    fetcher: &mut Fetcher,
    url: &Url,
    patience: Duration,
    mut read: impl FnMut(Fetched) -> Result<T, HlsError>,
) -> Result<T, Failure> {
    let mut tries = Tries::NONE;
    loop {
        let began = Instant::now();
        match fetcher.get(url, Wanted::Playlist).await.and_then(|fetched| Ok(read(fetched)?)) {
            Err(failure) => tries.again(failure, began, patience).await?,
            loaded => return loaded,
        }
    }
}

struct Follower {
    fetcher: Fetcher,
    url: Url,
    playlist: PlaylistReader,
    loaded: Option<Fetched>,
    reader: SegmentReader,
    out: mpsc::Sender<News>,
    has_played: bool,
}

impl Follower {
    async fn tell(&self, news: News) {
        // The task is aborted when nobody listens any more.
        let _ = self.out.send(news).await;
    }

    /// Returns `Ok` at the playlist's end.
    async fn follow(&mut self) -> Result<(), Failure> {
        let mut failing = (0, Tries::NONE);
        let mut skipped = Vec::new();
        let mut grew_at = Instant::now();
        'load: while let Some(segments) = self.load().await? {
            let pause = sleep(self.playlist.reload_after());
            for segment in &segments {
                let began = Instant::now();
                if segment.is_gap {
                    self.tell(News::Gap(None)).await;
                    continue;
                }
                let failure = match self.reader.read(&mut self.fetcher, segment).await {
                    Ok(frames) => {
                        self.tell(News::Frames(frames, segment.is_overdue)).await;
                        self.has_played = true;
                        skipped.clear();
                        continue;
                    }
                    Err(failure) => failure,
                };
                if failing.0 != segment.sequence {
                    failing = (segment.sequence, Tries::NONE);
                }
                // The playlist tells whether it still holds the segment, and may have a fresher URL for it.
                let Err(failure) = failing.1.again(failure, began, SEGMENT_PATIENCE).await else {
                    self.playlist.put_back(segment);
                    continue 'load;
                };
                if skipped.len() + 1 >= MAX_SKIPPED || !self.has_played && matches!(failure, Failure::Lasting(_)) {
                    return Err(failure);
                }
                self.tell(News::Gap(Some(format!("a segment was left out: {failure}")))).await;
                skipped.push(failure);
            }
            if !segments.is_empty() {
                grew_at = Instant::now();
            } else if grew_at.elapsed() > 2 * self.playlist.target_duration() + REFUSED_PATIENCE {
                self.tell(News::Gap(Some("a playlist has stopped growing".into()))).await;
            }
            if segments.len() < SEGMENTS_PER_LOAD {
                pause.await;
            }
        }
        if let Some(failure) = skipped.pop().filter(|_| !self.has_played) {
            return Err(failure);
        }
        let last = self.reader.finish(&self.fetcher)?;
        self.tell(News::Frames(last, false)).await;
        Ok(())
    }

    /// `None` at the playlist's end.
    async fn load(&mut self) -> Result<Option<Vec<Segment>>, Failure> {
        let mut read = |loaded: Fetched| match self.playlist.read(&loaded.url, &loaded.body, SEGMENTS_PER_LOAD) {
            Err(HlsError::Ended) => Ok(None),
            read => read.map(Some),
        };
        let patience = if self.has_played { PLAYLIST_PATIENCE } else { FIRST_PATIENCE };
        match self.loaded.take() {
            Some(loaded) => Ok(read(loaded)?),
            None => load(&mut self.fetcher, &self.url, patience, read).await,
        }
    }
}
