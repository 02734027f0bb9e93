//! Keeps a node connected to the directory, its lease alive and its records in place.

use std::{mem, sync::Arc, time::Duration};

use futures_util::{
    StreamExt,
    future::try_join,
    stream::{self, BoxStream},
};
use tokio::time::{Instant, sleep, timeout};
use weir_protocol::Verdict;

use crate::{
    Cluster, Connection, Connector, Directory, Error, Event, Member, Notice, Renewal, clock, cluster::RENEW_TIMEOUT,
};

const RENEW_EVERY: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(250);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(6);
/// After an outage, every node has put its records back within this time.
const SETTLE: Duration = Duration::from_secs(5);
const CONCURRENT_OFFERS: usize = 128;

type Notices = BoxStream<'static, Notice>;

impl Cluster {
    /// Returns after the first attempt to join, whether or not it worked, along with the task that
    /// keeps the node joined. Dropping that task is a crash, as far as the cluster can tell.
    pub async fn join(connector: Arc<dyn Connector>, me: Member, grace: Duration) -> (Self, impl Future<Output = ()>) {
        let cluster = Self::new(me, grace);
        let first = connect(&cluster, &*connector).await;
        (cluster.clone(), run(cluster, connector, first))
    }
}

async fn run(cluster: Cluster, connector: Arc<dyn Connector>, mut attempt: Result<Notices, Error>) {
    let mut reported = None;
    loop {
        let error = match attempt {
            Ok(notices) => {
                reported = None;
                tokio::select! {
                    biased;
                    () = notices.for_each(|notice| async { cluster.receive(notice) }) => Error("the subscription ended".into()),
                    error = keep_joined(&cluster) => error,
                }
            }
            Err(error) => error,
        };
        if cluster.0.state.lock().has_left {
            return;
        }
        cluster.0.state.lock().directory = None;
        if reported.replace(error.0.clone()).is_none_or(|before| before != error.0) {
            tracing::warn!(%error, "the directory is away; running streams go on");
        }
        sleep(RETRY_AFTER).await;
        cluster.0.state.lock().settled_at = Instant::now() + CONNECT_TIMEOUT + SETTLE;
        attempt = connect(&cluster, &*connector).await;
        if attempt.is_ok() {
            cluster.0.state.lock().settled_at = Instant::now() + SETTLE;
            tracing::info!("the directory is back");
        }
    }
}

async fn connect(cluster: &Cluster, connector: &dyn Connector) -> Result<Notices, Error> {
    let me = cluster.me();
    let connecting = timeout(CONNECT_TIMEOUT, connector.connect(me.instance));
    let Connection { directory, notices } = connecting.await.map_err(|_| Error("connecting timed out".into()))??;
    cluster.bounded(RENEW_TIMEOUT, renew(&*directory, &me)).await?;
    let members = cluster.bounded(RENEW_TIMEOUT, directory.members()).await?;
    let known = cluster.peers().into_iter().map(|member| member.instance).collect();
    cluster.0.state.lock().absent = known;
    members.into_iter().for_each(|member| cluster.receive(Notice::Member { member }));
    cluster.0.state.lock().directory = Some(directory);
    Ok(notices)
}

/// Sets the clock too.
async fn renew(directory: &dyn Directory, me: &Member) -> Result<Renewal, Error> {
    let set_clock = async {
        let asked_at = Instant::now();
        directory.time().await.map(|time| clock::follow(time, asked_at.elapsed()))
    };
    try_join(set_clock, directory.renew(me)).await.map(|((), renewal)| renewal)
}

async fn keep_joined(cluster: &Cluster) -> Error {
    // Restoring many records must not hold up the lease.
    tokio::select! {
        biased;
        error = renew_lease(cluster) => error,
        never = async {
            restore_records(cluster).await;
            sleep(SETTLE).await;
            let absent = mem::take(&mut cluster.0.state.lock().absent);
            absent.into_iter().for_each(|instance| cluster.receive(Notice::Left { instance }));
            std::future::pending().await
        } => never,
    }
}

async fn renew_lease(cluster: &Cluster) -> Error {
    loop {
        // Either the time is up or there is news; both call for a renewal.
        let _ = timeout(RENEW_EVERY, cluster.0.nudge.notified()).await;
        if cluster.0.state.lock().has_left {
            return Error("this node has left".into());
        }
        let me = cluster.me();
        match cluster.call_within(RENEW_TIMEOUT, |directory| async move { renew(&*directory, &me).await }).await {
            Ok(Renewal::Extended) => {}
            Ok(Renewal::Joined) => return Error("this node's lease was lost".into()),
            Err(error) => return error,
        }
    }
}

/// Every new connection does this, since a failover may have lost records and kept the lease.
async fn restore_records(cluster: &Cluster) {
    let owed = cluster.0.state.lock().owed.clone();
    let offer = |(stream, record)| async move {
        if let Verdict::Outranked(winner) = cluster.offer_again(&stream, record).await {
            cluster.emit(Event::Record(stream, winner));
        }
    };
    stream::iter(owed).for_each_concurrent(CONCURRENT_OFFERS, offer).await;
    cluster.emit(Event::Resynced);
}
