use std::{sync::Arc, time::Duration};

use weir_protocol::{
    Digest,
    auth::{Denied, origin_of},
};

use crate::{
    access::{Admission, Gate},
    audience::Audience,
    grant::PlayGrant,
    session::{Sessions, Tally},
};

/// Counts and bills the players that have no session, since they only make HTTP requests.
#[derive(Clone)]
pub struct Downloads(Arc<Parts>);

struct Parts {
    gate: Arc<Gate>,
    audience: Arc<Audience>,
    sessions: Arc<Sessions>,
}

impl Downloads {
    pub fn new(gate: Arc<Gate>, audience: Arc<Audience>, sessions: Arc<Sessions>) -> Self {
        Self(Arc::new(Parts { gate, audience, sessions }))
    }

    /// Counts the player that the grant was given to as a viewer, unless it has been kicked. `id` tells it from others
    /// with the same token and address. `reload` is how often it asks again at least.
    pub fn note_viewer(&self, grant: &PlayGrant, id: Option<&str>, reload: Duration) -> Result<(), Denied> {
        let Some(player) = grant.player else { return Ok(()) };
        let stream = origin_of(grant.stream());
        let token_id = grant.admission.identity.as_ref().map_or("", |identity| &identity.token_id);
        let viewer =
            id.map_or(player.fingerprint, |id| Digest::of(&[stream.as_str(), token_id, id].map(str::as_bytes)));
        self.0.gate.recheck(player.address, &stream, &Admission { viewer: Some(viewer), ..Admission::default() })?;
        self.0.audience.visits.note(viewer, &stream, player, &grant.admission, reload);
        Ok(())
    }

    /// Bills the body of an answer.
    pub fn count_download(&self, grant: &PlayGrant, face: &'static str, bytes: usize) {
        let bytes = bytes as u64;
        let none = Tally::default();
        let tally = if grant.is_peer() { Tally { relayed: bytes, ..none } } else { Tally { sent: bytes, ..none } };
        self.0.sessions.ledger.add((origin_of(grant.stream()), face), tally);
        grant.player.into_iter().for_each(|player| self.0.audience.visits.count_sent(player, bytes));
    }
}
