//! Notices that a stream's source is silent, and decides whether this node is the one to act.

use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout};
use weir_core::{
    feed::Snapshot,
    stream::{BackupOf, BackupState},
};
use weir_protocol::{Epoch, StreamId};

use crate::scheduler::JobEnv;

/// Between tries while nothing can be done about a silence.
pub(super) const RETRY: Duration = Duration::from_millis(500);
/// A stream that has had no media yet gets this much longer, for its source to connect and send a keyframe.
const FIRST_MEDIA_WAIT: Duration = Duration::from_secs(2);

/// It looks at the stream's buffer and does not read it, so it is no viewer and starts no relay.
pub(super) struct SilenceWatch<'a> {
    env: &'a JobEnv,
    stream: &'a StreamId,
    started: Instant,
}

impl<'a> SilenceWatch<'a> {
    pub fn since(env: &'a JobEnv, stream: &'a StreamId, started: Instant) -> Self {
        Self { env, stream, started }
    }

    pub fn is_silent(&self) -> bool {
        self.silent_at().is_some_and(|(at, _)| at <= Instant::now())
    }

    /// When the source counts as silent unless it sends more. `None` if the stream is not on this node.
    fn silent_at(&self) -> Option<(Instant, Epoch)> {
        let Snapshot { role, next_due, .. } = self.env.streams.snapshot(self.stream)?;
        let epoch = role.epoch()?;
        let due = next_due.map_or(self.started + FIRST_MEDIA_WAIT, Instant::from_std);
        Some((due + self.env.node.settings.backup_silence.0, epoch))
    }

    /// Returns when this node is to stand in. `None` if the stream is no longer here.
    pub async fn silence(&self) -> Option<()> {
        let node = &self.env.node;
        // Another node is asked during the second half of the silence, so that a dead one costs no more time.
        let answer_time = node.settings.backup_silence.0 / 2;
        loop {
            let (silent_at, epoch) = self.silent_at()?;
            let is_local = epoch.node == node.instance;
            let act_at = if is_local { silent_at } else { silent_at - answer_time };
            if Instant::now() < act_at {
                sleep_until(act_at).await;
                continue;
            }
            if is_local {
                return Some(());
            }
            let question = BackupOf(self.stream.clone());
            let answer = timeout(answer_time, node.peers.ask(epoch.node, &question)).await.map(Result::ok);
            // Without the directory, this node would never hear that the source is back.
            if matches!(answer, Ok(Some(BackupState::Watching | BackupState::OnAir))) || !node.cluster.stats().connected
            {
                sleep(RETRY).await;
                continue;
            }
            sleep_until(silent_at).await;
            if self.silent_at()? == (silent_at, epoch) {
                return Some(());
            }
        }
    }
}
