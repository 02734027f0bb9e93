//! Plays another server's HLS: one variant, with all of its audio renditions.

mod http;
mod rendition;
mod segments;

use std::{
    fmt,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
};

use url::Url;
use weir_core::budget::{Budget, Charge, OverBudget};
use weir_media::Sample;
use weir_protocol::hls::remote::{HlsError, Interleaver, PlaylistReader, Presentation, Variables, Variant};

use self::{
    http::{Fetched, Fetcher},
    rendition::{FIRST_PATIENCE, News, Rendition, load},
};
use crate::playout::Pacer;

/// A variant may turn out to be a multivariant playlist again, as behind a service that inserts ads.
const MAX_DEPTH: usize = 3;

/// Why a file cannot be had, by how long it is worth asking again.
enum Failure {
    /// The server or the way to it is in trouble.
    Passing(String),
    /// The server has answered, and not with the file.
    Refused(String),
    Lasting(String),
}

impl Failure {
    fn of(mut self, what: &str) -> Self {
        let (Self::Passing(why) | Self::Refused(why) | Self::Lasting(why)) = &mut self;
        *why = format!("{what} cannot be fetched: {why}");
        self
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Passing(why) | Self::Refused(why) | Self::Lasting(why)) = self;
        f.write_str(why)
    }
}

impl From<HlsError> for Failure {
    fn from(error: HlsError) -> Self {
        match error {
            HlsError::BadUrl | HlsError::Drm => Self::Lasting(error.to_string()),
            // A playlist may be read while it is being written, or come from a stale cache.
            _ => Self::Refused(error.to_string()),
        }
    }
}

impl From<OverBudget> for Failure {
    fn from(error: OverBudget) -> Self {
        Self::Passing(error.to_string())
    }
}

pub(super) struct Hls {
    /// The variant's own first. Each has the charge for its frames that are in the interleaver.
    renditions: Vec<(Rendition, Option<Charge>)>,
    interleaver: Interleaver,
    pacer: Pacer,
    is_overdue: bool,
    has_ended: bool,
    /// What went wrong and did not stop the stream, for the caller to take.
    pub mishap: Option<String>,
}

impl Hls {
    /// `is_replay` tells that the source has been played to its end before.
    pub async fn open(url: Url, budget: &Arc<Budget>, is_replay: bool) -> Result<Self, String> {
        let mut fetcher = Fetcher::new(url.clone(), budget.clone());
        let (variant, variables, loaded) = choose(&mut fetcher, url).await.map_err(|failure| failure.to_string())?;
        let playlist = || PlaylistReader::new(variables.clone(), is_replay);
        let sounds = variant.sounds.iter().filter_map(|sound| sound.url.clone());
        let sounds: Vec<_> = sounds.map(|url| Rendition::start(fetcher.sibling(), url, playlist(), None)).collect();
        let main = Rendition::start(fetcher, variant.url, playlist(), Some(loaded));
        Ok(Self {
            renditions: [main].into_iter().chain(sounds).map(|rendition| (rendition, None)).collect(),
            interleaver: Interleaver::new(&variant.sounds, variant.notes),
            pacer: Pacer::default(),
            is_overdue: false,
            has_ended: false,
            mishap: None,
        })
    }

    /// `None` at the playlist's end.
    pub async fn next(&mut self) -> Result<Option<Sample>, String> {
        loop {
            if let Some(sample) = self.pacer.next().await {
                return Ok(Some(sample));
            }
            let Some(sample) = poll_fn(|cx| self.poll_sample(cx)).await? else { return Ok(None) };
            self.pacer.push(sample, self.is_overdue);
        }
    }

    fn poll_sample(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Sample>, String>> {
        for (lane, (rendition, charge)) in self.renditions.iter_mut().enumerate() {
            while self.interleaver.is_empty(lane)
                && let Poll::Ready(news) = rendition.poll_news(cx)
            {
                *charge = None;
                match news {
                    News::Frames(frames, is_overdue) => {
                        self.interleaver.push(lane, frames.runs);
                        *charge = Some(frames.charge);
                        self.is_overdue = if lane == 0 { is_overdue } else { self.is_overdue };
                    }
                    News::Gap(mishap) => {
                        self.interleaver.pass_over(lane, None);
                        self.mishap = mishap.or(self.mishap.take());
                    }
                    News::Failed(why) if lane == 0 => return Poll::Ready(Err(why)),
                    News::Failed(why) => {
                        self.interleaver.pass_over(lane, Some(why));
                        break;
                    }
                    News::Ended => {
                        self.interleaver.pass_over(lane, None);
                        self.has_ended |= lane == 0;
                    }
                }
            }
        }
        match self.interleaver.pop() {
            None if !self.has_ended => {
                // Frames that were passed over may have emptied a lane, which has not been asked for more yet.
                if self
                    .renditions
                    .iter_mut()
                    .enumerate()
                    .any(|(lane, (_, charge))| charge.take_if(|_| self.interleaver.is_empty(lane)).is_some())
                {
                    cx.waker().wake_by_ref();
                }
                Poll::Pending
            }
            sample => Poll::Ready(Ok(sample)),
        }
    }
}

/// The best variant whose playlist can be had, with the variables for that, and its first load.
async fn choose(fetcher: &mut Fetcher, url: Url) -> Result<(Variant, Variables, Fetched), Failure> {
    let mut variants = vec![Variant { url, sounds: Vec::new(), notes: Vec::new() }];
    let mut variables = Variables::default();
    'depth: for depth in 0..=MAX_DEPTH {
        let mut first_failure = None;
        for mut variant in std::mem::take(&mut variants) {
            let read = |fetched: Fetched| Ok((Presentation::read(&fetched.url, &fetched.body)?, fetched));
            match load(fetcher, &variant.url, FIRST_PATIENCE, read).await {
                Ok((Some(presentation), _)) => {
                    Presentation { variants, variables } = presentation;
                    continue 'depth;
                }
                Ok((None, loaded)) => {
                    // A redirect from the operator's URL may have begun a session, which another would not go on with.
                    if depth == 0 {
                        variant.url = loaded.url.clone();
                    }
                    variant
                        .notes
                        .extend(first_failure.map(|failure| format!("the best variant is left out: {failure}")));
                    return Ok((variant, variables, loaded));
                }
                Err(failure) => first_failure = first_failure.or(Some(failure)),
            }
        }
        return Err(first_failure.unwrap_or(HlsError::NoVariant.into()));
    }
    Err(HlsError::Broken("its variants lead only to more variants").into())
}
