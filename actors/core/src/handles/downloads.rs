use std::{sync::Arc, time::Duration};

use weir_protocol::{
    Digest,
    auth::{Denied, origin_of},
};

use crate::{
    access::{Admission, Gate, Player},
    audience::Audience,
    grant::PlayGrant,
    http::RequestAuth,
    ledger::{Account, Tally},
    session::Sessions,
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
    /// with the same token and address. `reload` is how often it asks again at least. Returns whether it was
    /// counted here already.
    pub fn note_viewer(&self, grant: &PlayGrant, id: Option<&str>, reload: Duration) -> Result<bool, Denied> {
        let Some(player) = grant.player else { return Ok(false) };
        let stream = origin_of(grant.stream());
        let token_id = grant.admission.identity.as_ref().map_or("", |identity| &identity.token_id);
        let viewer =
            id.map_or(player.fingerprint, |id| Digest::of(&[stream.as_str(), token_id, id].map(str::as_bytes)));
        self.0.gate.recheck(player.address, &stream, &Admission { viewer: Some(viewer), ..Admission::default() })?;
        Ok(self.0.audience.visits.note(viewer, &stream, player, &grant.admission, reload))
    }

    /// Takes what a request says of its viewer's playback, if that viewer is counted here.
    pub fn hear(&self, grant: &PlayGrant, auth: RequestAuth<'_>) {
        if let Some((player, report)) = grant.player.zip(auth.report()) {
            self.0.audience.visits.hear(player, report);
        }
    }

    /// What an answer's body is billed by, as far as it is sent. `None` for `HEAD`, which sends none.
    pub fn bill(&self, grant: &PlayGrant, face: &'static str, is_head: bool) -> Option<Bill> {
        let account = || (origin_of(grant.stream()), face);
        (!is_head).then(|| Bill { downloads: self.clone(), account: account(), player: grant.player, is_media: true })
    }
}

/// Bills one download.
pub struct Bill {
    downloads: Downloads,
    account: Account,
    player: Option<Player>,
    is_media: bool,
}

impl Bill {
    /// A playlist is billed, and is left out of the metrics of media.
    pub fn for_playlist(self) -> Self {
        Self { is_media: false, ..self }
    }

    /// These bytes have gone to the client's socket.
    pub fn count(&self, bytes: usize) {
        let Parts { audience, sessions, .. } = &*self.downloads.0;
        let sent = bytes as u64;
        sessions.node.ledger.add(self.account.clone(), Tally { sent, ..Tally::default() });
        if self.is_media {
            sessions.node.metrics.sent_to_viewers.inc_by(sent);
        }
        if let Some(player) = self.player {
            audience.visits.count_sent(player, sent);
        }
    }
}
