//! The muxers that are running, and how a request waits for one.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use actix_web::http::StatusCode;
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time::timeout,
};
use weir_core::{grant::PlayGrant, http::Problem, task};
use weir_media::{Summary, Tier};
use weir_protocol::{
    StreamId,
    hls::{Format, Rendition},
};

use super::{
    classic::Classic,
    cmaf::CmafPackaging,
    index::Index,
    listing::Listing,
    muxer::{Muxer, Packaging},
    output::{Context, Output, Published},
    probe::Probe,
    rewind,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Purpose {
    /// What the multivariant playlists say.
    Probe,
    /// `index.m3u8`.
    Index,
    /// `live.m3u8`.
    Live,
    Variants(Format),
}

impl Purpose {
    pub fn format(self) -> Option<Format> {
        if let Self::Variants(format) = self { Some(format) } else { None }
    }
}

struct Running {
    published: watch::Receiver<Published>,
    requested_at: Arc<Mutex<Instant>>,
}

pub(super) struct Muxers {
    context: Arc<Context>,
    signs_files: bool,
    running: Arc<Mutex<HashMap<(StreamId, Purpose), Running>>>,
    waiting: Semaphore,
}

impl Muxers {
    pub fn new(context: Arc<Context>, signs_files: bool, max_waiting: usize) -> Self {
        Self { context, signs_files, running: Arc::default(), waiting: Semaphore::new(max_waiting) }
    }

    /// `None` if the stream has no whole segment in time.
    pub async fn summary(
        &self,
        grant: &PlayGrant,
        purpose: Purpose,
        limit: Duration,
    ) -> Option<Result<Arc<Summary>, Problem>> {
        let find = |published: &Published| {
            published
                .failure
                .clone()
                .map(Err)
                .or_else(|| published.summary.clone().filter(|_| published.is_ready).map(Ok))
        };
        self.wait(self.request(grant, purpose), limit, find).await
    }

    /// Waits until `find` has an answer. `None` if it has none in time.
    pub async fn find<T>(
        &self,
        grant: &PlayGrant,
        (purpose, rendition): (Purpose, Rendition),
        limit: Duration,
        find: impl Fn(&Listing) -> Option<Result<T, Problem>>,
    ) -> Option<Result<T, Problem>> {
        let find_listing = |published: &Published| {
            let is_unknown = published.is_ready && !published.listings.is_empty();
            let unknown = || Problem::new(StatusCode::NOT_FOUND, "the stream has no such track");
            let found = published.listings.get(&rendition).map(|listing| Ok(listing.subscribe()));
            found.or_else(|| published.failure.clone().or_else(|| is_unknown.then(unknown)).map(Err))
        };
        match self.wait(self.request(grant, purpose), limit, find_listing).await? {
            Ok(listing) => {
                self.wait(listing, limit, |listing| listing.failure.clone().map(Err).or_else(|| find(listing))).await
            }
            Err(problem) => Some(Err(problem)),
        }
    }

    /// Those of a muxer, as they are now.
    pub fn listings(&self, grant: &PlayGrant, purpose: Purpose) -> BTreeMap<Rendition, watch::Receiver<Listing>> {
        let published = self.request(grant, purpose);
        published.borrow().listings.iter().map(|(rendition, listing)| (*rendition, listing.subscribe())).collect()
    }

    /// Counts a request as waiting until the result is dropped.
    pub fn start_waiting(&self) -> Result<impl Drop, Problem> {
        let full = |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many HLS requests are waiting on this node");
        self.waiting.try_acquire().map_err(full)
    }

    async fn wait<S, T>(
        &self,
        mut state: watch::Receiver<S>,
        limit: Duration,
        find: impl Fn(&S) -> Option<Result<T, Problem>>,
    ) -> Option<Result<T, Problem>> {
        if let Some(answer) = find(&state.borrow_and_update()) {
            return Some(answer);
        }
        let waiting = async {
            let _waiting = match self.start_waiting() {
                Ok(permit) => permit,
                Err(full) => return Some(Err(full)),
            };
            loop {
                state.changed().await.ok()?;
                if let Some(answer) = find(&state.borrow_and_update()) {
                    return Some(answer);
                }
            }
        };
        timeout(limit, waiting).await.ok()?
    }

    fn request(&self, grant: &PlayGrant, purpose: Purpose) -> watch::Receiver<Published> {
        let mut running = self.running.lock();
        let running = running.entry((grant.stream().clone(), purpose)).or_insert_with(|| self.start(grant, purpose));
        *running.requested_at.lock() = Instant::now();
        running.published.clone()
    }

    fn start(&self, grant: &PlayGrant, purpose: Purpose) -> Running {
        let (sender, published) = watch::channel(Published::default());
        let requested_at = Arc::new(Mutex::new(Instant::now()));
        let tier = purpose.format().map_or(Tier::Short, Format::tier);
        let output = Output {
            context: self.context.clone(),
            grant: grant.clone(),
            published: sender,
            tier,
            signs_files: self.signs_files,
        };
        let packaging: Box<dyn Packaging> = match purpose {
            Purpose::Probe => Box::new(Probe::default()),
            Purpose::Index | Purpose::Live => Box::new(Index::new(&output, purpose == Purpose::Live)),
            Purpose::Variants(Format::Classic(_)) => Box::new(Classic::default()),
            Purpose::Variants(format @ Format::Cmaf { parts, converts_audio, .. }) => {
                Box::new(CmafPackaging::new(format, parts.target(), converts_audio))
            }
        };
        let rewinding = rewind::follow(output.clone(), purpose.format());
        let muxing = Muxer::run(output, packaging, requested_at.clone());
        let running = self.running.clone();
        task::spawn(async move {
            let (output, reason) = tokio::select! {
                biased;
                ended = muxing => ended,
                never = rewinding, if purpose != Purpose::Probe => match never {},
            };
            running.lock().remove(&(output.grant.stream().clone(), purpose));
            let failure = Some(Problem::from(reason));
            output.edit_all(|listing| listing.failure = failure.clone());
            output.published.send_replace(Published { failure, ..Published::default() });
        });
        Running { published, requested_at }
    }
}
