//! Leaving the cluster without interrupting anybody.

use std::time::Duration;

use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep, sleep_until, timeout_at},
};
use weir_core::{
    CloseReason,
    session::{SessionInfo, SessionRole},
};
use weir_faces::srt;

use super::node::Server;

/// How long a moved publisher has to turn up elsewhere and fetch its buffer. Players take a second.
const HANDOVER_WAIT: Duration = Duration::from_secs(3);
/// How long the last clients have to hang up.
const HANG_UP_WAIT: Duration = Duration::from_secs(3);
/// A balancer keeps a TCP connection on a node that is not ready, but moves its UDP, and the caller then hears no
/// hang-up. So SRT is closed after new callers have been sent elsewhere, and before the probes have failed.
const SRT_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// By the drain settings.
    Gentle,
    /// Clients are closed at once, for someone at a terminal.
    Prompt,
}

impl Server {
    /// Returns once the node is empty.
    pub async fn drain(&self, pace: Pace) {
        let node = &self.node;
        let settings = &self.node.settings;
        let [delay, period, handover_wait] = if pace == Pace::Gentle {
            [settings.drain_delay, settings.drain_period, HANDOVER_WAIT]
        } else {
            Default::default()
        };
        node.drain.begin();
        tracing::info!(?delay, ?period, "draining");
        let mut handover_ends = Instant::now();
        let mut close = |client: &SessionInfo| {
            client.close(CloseReason::Restarting);
            if client.role() == SessionRole::Publisher {
                handover_ends = Instant::now() + handover_wait;
            }
        };
        // Load balancers go on sending clients for a while after the node stops being ready.
        let close_srt = async {
            sleep(delay.min(SRT_DELAY)).await;
            let callers = self.admin.sessions.all().into_iter().filter(|session| session.face == srt::FACE);
            callers.for_each(|caller| close(&caller));
        };
        tokio::join!(close_srt, sleep(delay));
        self.limiter.close();

        let (relays, mut clients): (Vec<_>, Vec<_>) =
            self.admin.sessions.all().into_iter().partition(|session| session.role() == SessionRole::Relay);
        relays.iter().for_each(|relay| relay.reroute());
        clients.sort_by_key(|session| session.role());
        let start = Instant::now();
        let close_clients = async {
            for (index, client) in clients.iter().enumerate() {
                sleep_until(start + period.mul_f64(index as f64 / clients.len() as f64)).await;
                close(client);
            }
        };
        tokio::select! {
            () = close_clients => {}
            () = node.drain.connections.idle() => {}
        }
        // Running out of time only means that some publisher has not come back.
        let _ = timeout_at(handover_ends, node.drain.unclaimed_buffers.idle()).await;
        self.admin.sessions.all().iter().for_each(|session| session.close(CloseReason::Restarting));
        // Downloads are never closed, and have all of the period to finish.
        let _ = timeout_at((start + period).max(Instant::now() + HANG_UP_WAIT), node.drain.connections.idle()).await;
        self.admin.usage.finish().await;
        node.cluster.leave().await;
        let sessions = self.admin.sessions.clone();
        let _ = spawn_blocking(move || sessions.close_log()).await;
        tracing::info!("drained");
    }
}
