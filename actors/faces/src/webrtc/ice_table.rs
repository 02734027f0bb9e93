//! Which credentials and paths belong to which peer.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::sync::mpsc;
use weir_core::random;
use weir_protocol::webrtc::ice::{Check, Credentials};

use super::path::Path;

/// Room for a publisher's keyframe, which comes in a burst.
const INBOX: usize = 1024;
/// Paths of one peer that are kept. Its oldest is forgotten.
const MAX_PATHS: usize = 8;
/// A peer's name in the table. Its user name begins with it, also after an ICE restart.
const KEY_BYTES: usize = 8;
/// A peer checks its path every few seconds, and is told in the answer that the session is over.
const FORBID_FOR: Duration = Duration::from_secs(10);
const MAX_CLOSED: usize = 20_000;

pub(super) enum Inbound {
    Checked { path: Path, is_nomination: bool },
    Datagram { path: Path, data: Bytes, at: Instant },
}

struct IceEntry {
    /// The newest, and those before the last restart.
    credentials: [Credentials; 2],
    /// Unset once the session is over.
    inbox: Option<mpsc::Sender<Inbound>>,
    paths: VecDeque<Path>,
}

#[derive(Default)]
pub(super) struct IceTable {
    peers: HashMap<String, IceEntry>,
    by_path: HashMap<Path, mpsc::Sender<Inbound>>,
    closed: VecDeque<(String, Instant)>,
}

impl IceTable {
    pub fn open_peers(&self) -> usize {
        self.peers.len() - self.closed.len()
    }

    pub fn add(&mut self) -> (Credentials, mpsc::Receiver<Inbound>) {
        let credentials = Credentials { ufrag: random::text(KEY_BYTES), password: random::text(16) };
        let (inbox, receiver) = mpsc::channel(INBOX);
        let peer = IceEntry {
            credentials: [credentials.clone(), credentials.clone()],
            inbox: Some(inbox),
            paths: VecDeque::new(),
        };
        self.peers.insert(credentials.ufrag.clone(), peer);
        (credentials, receiver)
    }

    /// `key` is the peer's first user name. The last credentials stay valid, since media goes on by the old path.
    pub fn restart(&mut self, key: &str) -> Option<Credentials> {
        let peer = self.peers.get_mut(key).filter(|peer| peer.inbox.is_some())?;
        peer.credentials.swap(0, 1);
        peer.credentials[0] = Credentials { ufrag: format!("{key}{}", random::text(8)), password: random::text(16) };
        Some(peer.credentials[0].clone())
    }

    pub fn close(&mut self, key: &str) {
        let Some(peer) = self.peers.get_mut(key) else { return };
        let Some(inbox) = peer.inbox.take() else { return };
        std::mem::take(&mut peer.paths).into_iter().for_each(|path| self.forget(path, &inbox));
        self.closed.push_back((key.into(), Instant::now()));
        while self.closed.len() > MAX_CLOSED || self.closed.front().is_some_and(|(_, time)| time.elapsed() > FORBID_FOR)
        {
            self.closed.pop_front().into_iter().for_each(|(key, _)| drop(self.peers.remove(&key)));
        }
    }

    pub fn inbox_at(&self, path: Path) -> Option<mpsc::Sender<Inbound>> {
        self.by_path.get(&path).cloned()
    }

    /// The answer to send, and the peer's inbox if it is still there. `None` if the check is nobody's.
    pub fn check(&mut self, path: Path, check: &mut Check) -> Option<(Vec<u8>, Option<mpsc::Sender<Inbound>>)> {
        let peer = self.peers.get_mut(check.ufrag.get(..2 * KEY_BYTES)?)?;
        let password = &peer.credentials.iter().find(|credentials| credentials.ufrag == check.ufrag)?.password;
        let Some(inbox) = peer.inbox.clone() else { return Some((check.forbid(password)?, None)) };
        let answer = check.answer(password, path.peer())?;
        peer.paths.retain(|known| *known != path);
        peer.paths.push_front(path);
        if let Some(oldest) = (peer.paths.len() > MAX_PATHS).then(|| peer.paths.pop_back()).flatten() {
            self.forget(oldest, &inbox);
        }
        self.by_path.insert(path, inbox.clone());
        Some((answer, Some(inbox)))
    }

    fn forget(&mut self, path: Path, inbox: &mpsc::Sender<Inbound>) {
        // A later peer may have the same address by now.
        if self.by_path.get(&path).is_some_and(|current| current.same_channel(inbox)) {
            self.by_path.remove(&path);
        }
    }
}
