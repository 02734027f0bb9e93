//! Asks the application about a viewer, and remembers the verdict on a player that makes many requests.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use actix_http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{
    sync::{OnceCell, Semaphore},
    time::timeout,
};
use weir_protocol::{Digest, StreamId, auth::Denied};

use crate::{context::NodeContext, random, webhook};

/// Further viewers wait for their turn as long as a call may take.
const MAX_CALLS: usize = 256;
const MAX_PLAYERS: usize = 100_000;
/// How many verdicts make way at once when the table is full, so that this is seldom needed.
const EVICTED_PLAYERS: usize = MAX_PLAYERS / 16;
/// A player that is refused costs one call in this time.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(2);

/// The body of the call.
#[derive(Serialize, Deserialize)]
pub(super) struct Viewing {
    pub stream: StreamId,
    pub face: String,
    pub address: IpAddr,
    /// Empty if the viewer has none.
    pub token: String,
    pub sub: Option<String>,
    pub jti: Option<String>,
}

pub(super) struct Application {
    node: Arc<NodeContext>,
    calls: Semaphore,
}

impl Application {
    pub fn new(node: Arc<NodeContext>) -> Self {
        Self { node, calls: Semaphore::new(MAX_CALLS) }
    }

    pub async fn approve(&self, viewing: &Viewing) -> Result<(), Denied> {
        let settings = &self.node.settings;
        let Some(url) = &settings.play_verification_url else { return Err(Denied::Unguarded) };
        let _turn = timeout(webhook::TIMEOUT, self.calls.acquire()).await.map_err(|_| Denied::Unverified)?;
        let error = match webhook::post_signed(url, settings.webhook_secret.as_ref(), &random::text(8), &json!(viewing))
            .await
        {
            Ok(StatusCode::OK) => return Ok(()),
            Ok(status) if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                format!("it answered {status}")
            }
            Ok(_) => return Err(Denied::ByApplication),
            Err(error) => error,
        };
        self.node.metrics.play_verification_failures.inc();
        crate::throttled!(warn, error, "the application did not answer a play verification");
        Err(Denied::Unverified)
    }
}

/// A verdict for each player, which its requests share. An approval lasts while it is used.
pub(super) struct Verdicts<T>(Mutex<HashMap<Digest, Kept<T>>>);

/// With the time that it was given.
type Verdict<T> = Arc<OnceCell<(Result<T, Denied>, Instant)>>;

struct Kept<T> {
    verdict: Verdict<T>,
    used_at: Instant,
}

impl<T> Default for Verdicts<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Verdicts<T> {
    pub async fn get(&self, player: Digest, decide: impl AsyncFnOnce() -> Result<T, Denied>) -> Result<(), Denied> {
        let cell = self.cell(player);
        let (verdict, _) = cell.get_or_init(async || (Box::pin(decide()).await, Instant::now())).await;
        verdict.as_ref().map(drop).map_err(|denied| *denied)
    }

    /// Forgets the players that have made no request for this long. Those that were refused go sooner, or they would fill the table.
    pub fn expire(&self, idle: Duration) {
        self.0.lock().retain(|_, kept| {
            let is_refused = kept.verdict.get().is_some_and(|(verdict, _)| verdict.is_err());
            kept.used_at.elapsed() < if is_refused { REFUSAL_LIFETIME } else { idle }
        });
    }

    /// In a full table, the players that have been quiet for longest make way. One that comes back is judged again.
    fn cell(&self, player: Digest) -> Verdict<T> {
        let now = Instant::now();
        let mut all = self.0.lock();
        if all.len() >= MAX_PLAYERS && !all.contains_key(&player) {
            let mut uses: Vec<_> = all.iter().map(|(player, kept)| (kept.used_at, *player)).collect();
            for (_, quiet) in uses.select_nth_unstable(EVICTED_PLAYERS).0 {
                all.remove(quiet);
            }
        }
        let kept = all.entry(player).or_insert_with(|| Kept { verdict: Arc::default(), used_at: now });
        kept.used_at = now;
        if kept.verdict.get().is_some_and(|(verdict, time)| verdict.is_err() && now - *time >= REFUSAL_LIFETIME) {
            kept.verdict = Arc::default();
        }
        kept.verdict.clone()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn players_that_have_left_make_way_for_a_newcomer() {
        let verdicts = Verdicts::default();
        let ask = |player: usize, verdict| verdicts.get(Digest(player as u128), async move || verdict).now_or_never();
        for player in 0..2 * MAX_PLAYERS {
            assert_eq!(ask(player, Ok(())), Some(Ok(())));
            // The first player stays, and is never put to the application again.
            if player % 1000 == 0 {
                assert_eq!(ask(0, Err(Denied::ByApplication)), Some(Ok(())));
            }
        }
        assert!(verdicts.0.lock().len() <= MAX_PLAYERS);
    }

    #[test]
    fn a_refused_player_leaves_the_table_before_an_approved_one() {
        let verdicts = Verdicts::default();
        for (player, verdict) in [(1, Ok(())), (2, Err(Denied::ByApplication))] {
            assert_eq!(verdicts.get(Digest(player), async || verdict).now_or_never(), Some(verdict));
        }
        verdicts.0.lock().values_mut().for_each(|kept| kept.used_at -= REFUSAL_LIFETIME);
        verdicts.expire(Duration::from_secs(300));
        assert_eq!(verdicts.0.lock().keys().map(|player| player.0).collect::<Vec<_>>(), [1]);
    }
}
