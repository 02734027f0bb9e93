//! A node's sessions, of every face.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use actix::Recipient;
use parking_lot::Mutex;

use super::info::{Command, SessionInfo, SessionRole};
use crate::context::NodeContext;

pub struct Sessions {
    pub(super) node: Arc<NodeContext>,
    listed: Mutex<BTreeMap<u64, Arc<SessionInfo>>>,
    next_number: AtomicU64,
}

impl Sessions {
    pub fn new(node: Arc<NodeContext>) -> Arc<Self> {
        Arc::new(Self { node, listed: Mutex::default(), next_number: AtomicU64::new(0) })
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

    pub(super) fn add(&self, face: &'static str, address: IpAddr, actor: Recipient<Command>) -> Arc<SessionInfo> {
        let info = Arc::new(SessionInfo {
            number: self.next_number.fetch_add(1, Relaxed),
            face,
            address,
            started: SystemTime::now(),
            bytes: AtomicU64::new(0),
            skipped: AtomicU64::new(0),
            link: Mutex::default(),
            role: OnceLock::new(),
            actor,
        });
        self.listed.lock().insert(info.number, info.clone());
        info
    }

    /// Returns whether it was still listed.
    pub(super) fn remove(&self, info: &SessionInfo) -> bool {
        self.listed.lock().remove(&info.number).is_some()
    }
}
