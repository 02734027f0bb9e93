//! The HLS viewers that this node lists and counts for the cluster.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use weir_protocol::Digest;

use super::sighting::{MAX_VIEWERS, Sighting};
use crate::{
    access::{Admission, Gate},
    session::{CloseReason, SessionInfo, Sessions},
};

/// What the sessions of HLS viewers are listed under.
pub const FACE: &str = "hls";

pub(super) struct Home {
    gate: Arc<Gate>,
    sessions: Arc<Sessions>,
    viewers: Mutex<HashMap<Digest, Viewer>>,
}

struct Viewer {
    session: Arc<SessionInfo>,
    seen_at: Instant,
    idle_timeout: Duration,
}

impl Home {
    pub fn new(gate: Arc<Gate>, sessions: Arc<Sessions>) -> Self {
        Self { gate, sessions, viewers: Mutex::default() }
    }

    pub fn receive(&self, sightings: Vec<Sighting>) {
        let now = Instant::now();
        let mut viewers = self.viewers.lock();
        for Sighting { viewer, stream, address, identity, started, idle, idle_timeout, bytes, playback } in sightings {
            let Some(seen_at) = now.checked_sub(idle) else { continue };
            let admission = Admission { identity, viewer: Some(viewer), ..Admission::default() };
            let has_room = viewers.len() < MAX_VIEWERS;
            let viewer = match viewers.entry(viewer) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) if has_room && self.gate.recheck(address, &stream, &admission).is_ok() => {
                    let session = self.sessions.add_remote(FACE, address, started, &stream, admission);
                    new.insert(Viewer { session, seen_at, idle_timeout })
                }
                Entry::Vacant(_) => continue,
            };
            // Time counts only up to a request, so the wait for a viewer that has left is not billed.
            self.sessions.node.ledger.count_watched(&stream, FACE, seen_at.saturating_duration_since(viewer.seen_at));
            viewer.seen_at = viewer.seen_at.max(seen_at);
            viewer.session.bytes.fetch_add(bytes, Relaxed);
            viewer.session.traffic.fetch_add(bytes, Relaxed);
            if let Some(news) = playback {
                viewer.session.playback.lock().get_or_insert_default().add(*news, now);
            }
        }
    }

    /// Ends the viewers that have left, were closed, or have another home now.
    pub fn expire(&self, has_moved: impl Fn(Digest) -> bool) {
        self.viewers.lock().retain(|id, viewer| {
            let has_left = viewer.seen_at.elapsed() >= viewer.idle_timeout;
            let reason = (viewer.session.take_close_reason())
                .or_else(|| has_left.then_some(CloseReason::Finished))
                .or_else(|| has_moved(*id).then_some(CloseReason::Restarting));
            reason.inspect(|reason| _ = self.sessions.remove(&viewer.session, reason)).is_none()
        });
    }
}
