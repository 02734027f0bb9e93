//! A node's sessions, of every face.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::time::sleep;
use weir_protocol::{StreamId, auth::origin_of};

use super::{
    access_log::AccessLog,
    close_reason::CloseReason,
    info::{Control, SessionInfo, SessionRole},
};
use crate::{
    access::{Admission, Gate},
    context::NodeContext,
    ledger::{Account, Tally},
};

const RECHECK_INTERVAL: Duration = Duration::from_millis(500);

pub struct Sessions {
    pub(crate) node: Arc<NodeContext>,
    listed: Mutex<BTreeMap<u64, Arc<SessionInfo>>>,
    next_number: AtomicU64,
    access_log: Option<AccessLog>,
}

impl Sessions {
    pub fn new(node: Arc<NodeContext>) -> Result<Arc<Self>> {
        let access_log = node.settings.access_log.as_ref().map(|path| AccessLog::open(path, node.cluster.me().id));
        Ok(Arc::new(Self {
            listed: Mutex::default(),
            next_number: AtomicU64::new(0),
            access_log: access_log.transpose()?,
            node,
        }))
    }

    pub fn get(&self, number: u64) -> Option<Arc<SessionInfo>> {
        self.listed.lock().get(&number).cloned()
    }

    /// Oldest first.
    pub fn all(&self) -> Vec<Arc<SessionInfo>> {
        self.listed.lock().values().cloned().collect()
    }

    pub fn count(&self, role: SessionRole) -> usize {
        self.listed.lock().values().filter(|info| info.role() == role).count()
    }

    /// Without those that only wait for their stream.
    pub fn count_viewers(&self) -> usize {
        self.listed.lock().values().filter(|info| info.watched().is_some()).count()
    }

    /// The other nodes and the edges that this one feeds.
    pub fn count_relays(&self) -> usize {
        self.count(SessionRole::Relay) + self.count(SessionRole::Edge)
    }

    /// How many are watching each stream on each face.
    pub fn viewers(&self) -> HashMap<Account, usize> {
        let mut counts = HashMap::new();
        for session in self.all() {
            session
                .watched()
                .into_iter()
                .for_each(|stream| *counts.entry((stream.clone(), session.face)).or_default() += 1);
        }
        counts
    }

    /// Puts what the open sessions have used in the ledger.
    pub fn bill_all(&self) {
        self.all().iter().for_each(|session| self.bill(session));
    }

    /// Closes the sessions that have been banned, whose tokens have expired, or that a rule no longer allows.
    pub async fn keep_rechecking(self: Arc<Self>, gate: Arc<Gate>) {
        loop {
            sleep(RECHECK_INTERVAL).await;
            let is_restricted = self.node.settings.end_expired_sessions || self.node.rules.current().restricts();
            if gate.bans.read().is_empty() && !is_restricted {
                continue;
            }
            for session in self.all().iter().filter(|session| session.role() != SessionRole::Relay) {
                let Some((admission, stream)) = session.admission.get() else { continue };
                gate.recheck(session.address, stream, admission).unwrap_or_else(|denied| session.close(denied.into()));
            }
        }
    }

    /// Blocks until the access log has been written.
    pub fn close_log(&self) {
        self.access_log.iter().for_each(AccessLog::close);
    }

    pub(super) fn add(
        &self,
        face: &'static str,
        address: IpAddr,
        started: SystemTime,
        control: Control,
    ) -> Arc<SessionInfo> {
        let info = Arc::new(SessionInfo {
            number: self.next_number.fetch_add(1, Relaxed),
            face,
            address,
            started,
            bytes: AtomicU64::new(0),
            traffic: AtomicU64::new(0),
            skipped: AtomicU64::new(0),
            link: Mutex::default(),
            playback: Mutex::default(),
            role: OnceLock::new(),
            admission: OnceLock::new(),
            billed: Mutex::default(),
            is_playing: false.into(),
            control,
        });
        self.listed.lock().insert(info.number, info.clone());
        info
    }

    /// Lists a viewer that any node may be serving. The caller bills it, and removes it.
    pub(crate) fn add_remote(
        &self,
        face: &'static str,
        address: IpAddr,
        started: SystemTime,
        stream: &StreamId,
        admission: Admission,
    ) -> Arc<SessionInfo> {
        let info = self.add(face, address, started, Control::Polled(Mutex::default()));
        info.role.get_or_init(|| (SessionRole::Viewer, stream.clone()));
        info.admission.get_or_init(|| (admission, stream.clone()));
        info.is_playing.store(true, Relaxed);
        info
    }

    /// Returns whether it was still listed.
    pub(crate) fn remove(&self, info: &SessionInfo, reason: &CloseReason) -> bool {
        if self.listed.lock().remove(&info.number).is_none() {
            return false;
        }
        self.bill(info);
        info.admission().into_iter().flat_map(|admission| &admission.seat).for_each(|seat| seat.release());
        self.access_log.iter().filter(|_| info.stream().is_some()).for_each(|log| log.write(info, reason));
        true
    }

    pub(super) fn bill(&self, session: &SessionInfo) {
        let mut billed = session.billed.lock();
        let (Some((since, before)), Some(stream)) = (*billed, session.stream()) else { return };
        let traffic = session.traffic.load(Relaxed);
        let is_watching = traffic > 0 && session.is_playing.load(Relaxed);
        let viewer_millis = if is_watching { since.elapsed().as_millis() as u64 } else { 0 };
        let until = if is_watching { since + Duration::from_millis(viewer_millis) } else { Instant::now() };
        *billed = Some((until, traffic));
        let bytes = traffic - before;
        let (stream, tally) = match session.role() {
            SessionRole::Viewer => (origin_of(stream), Tally { sent: bytes, viewer_millis, ..Tally::default() }),
            // An encoder that pushes a rendition is no customer's publisher.
            SessionRole::Publisher if !session.pushes_rendition() => {
                (stream.clone(), Tally { received: bytes, ..Tally::default() })
            }
            _ => (origin_of(stream), Tally { relayed: bytes, ..Tally::default() }),
        };
        self.node.ledger.add((stream, session.face), tally);
    }
}
