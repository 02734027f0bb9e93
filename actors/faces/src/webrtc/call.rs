//! What every WebRTC publisher and viewer has, however it was set up.

use std::{net::IpAddr, sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, watch},
    time::timeout,
};
use weir_core::{Access, Clients, CloseReason, Media, Runtime, Session, peers::Peers, session::SessionInfo, task};
use weir_media::rtp::Kind;
use weir_protocol::{
    Backoff,
    cmcd::Report,
    webrtc::{
        sdp::{Agreement, Purpose},
        signaling::Quality,
    },
};

use super::{
    mux::{IceEndpoint, Mux},
    peer::Peer,
    settings::RtcSettings,
};

const FIRST_REPEAT: Duration = Duration::from_millis(500);
const MAX_ADDRESSES: usize = 32;
/// A TURN permission lasts five minutes. This sends it several times within that, in case one is lost.
const PERMIT_EVERY: Duration = Duration::from_secs(60);

/// What the face uses of the node.
pub(super) struct Context {
    pub access: Access,
    pub clients: Clients,
    pub media: Media,
    pub runtime: Runtime,
    pub peers: Peers,
}

/// What all calls of a node share.
#[derive(Clone)]
pub(super) struct Calls {
    pub context: Arc<Context>,
    pub settings: Arc<RtcSettings>,
    /// Unset if WebRTC is off.
    pub mux: Option<Arc<Mux>>,
}

#[derive(Debug, thiserror::Error)]
#[error("WebRTC is off on this node")]
pub(super) struct Off;

impl Calls {
    /// Runs `work` as a session on this thread.
    pub fn start(
        &self,
        face: &'static str,
        client: weir_core::session::Client,
        work: impl AsyncFnOnce(&Call) + 'static,
    ) -> Result<CallHandle, Off> {
        let mux = self.mux.clone().ok_or(Off)?;
        let context = self.context.clone();
        let settings = self.settings.clone();
        let (addresses, expected) = mpsc::channel(MAX_ADDRESSES);
        let handle_addresses = addresses.clone();
        let quality = watch::Sender::default();
        let handle_quality = quality.clone();
        let session = self.context.clients.start_session(face, client, async move |session| {
            // A task of its own, so that the call's many wake-ups do not poll it.
            let permits = task::spawn(keep_permitted(mux.clone(), expected));
            work(&Call { context, session, mux, settings, quality, addresses }).await;
            permits.abort();
        });
        Ok(CallHandle { session, quality: handle_quality, addresses: handle_addresses })
    }
}

pub(super) struct Call {
    pub context: Arc<Context>,
    pub session: Session,
    pub mux: Arc<Mux>,
    pub settings: Arc<RtcSettings>,
    pub quality: watch::Sender<Quality>,
    addresses: mpsc::Sender<IpAddr>,
}

impl Call {
    pub fn handle(&self) -> CallHandle {
        CallHandle {
            session: self.session.info().clone(),
            quality: self.quality.clone(),
            addresses: self.addresses.clone(),
        }
    }

    pub fn receiving(&self, kinds: &[Kind]) -> Purpose {
        Purpose::receive(kinds, &self.settings.codecs.0)
    }

    pub fn connect(&self, endpoint: IceEndpoint, agreement: &Agreement) -> Peer {
        self.handle().expect_from(agreement.addresses.iter().copied().chain([self.session.info().address]));
        Peer::new(endpoint, agreement)
    }
}

/// Reaches a call from its signaling, on any thread.
#[derive(Clone)]
pub(super) struct CallHandle {
    session: Arc<SessionInfo>,
    quality: watch::Sender<Quality>,
    addresses: mpsc::Sender<IpAddr>,
}

impl CallHandle {
    pub fn hang_up(&self, reason: CloseReason) {
        self.session.close(reason);
    }

    pub fn hear(&self, report: Report) {
        self.session.hear(report);
    }

    pub fn pin(&self, quality: Quality) {
        self.quality.send_replace(quality);
    }

    /// The peer's own addresses matter only to a TURN server. Past the limit they are ignored.
    pub fn expect_from(&self, addresses: impl IntoIterator<Item = IpAddr>) {
        addresses.into_iter().for_each(|address| _ = self.addresses.try_send(address));
    }
}

async fn keep_permitted(mux: Arc<Mux>, mut expected: mpsc::Receiver<IpAddr>) {
    let mut addresses = Vec::new();
    let mut wait = PERMIT_EVERY;
    let mut repeats = Backoff::new(FIRST_REPEAT, PERMIT_EVERY);
    loop {
        match timeout(wait, expected.recv()).await {
            Ok(Some(address)) if addresses.contains(&address) || addresses.len() == MAX_ADDRESSES => {}
            Ok(Some(address)) => {
                addresses.push(address);
                mux.permit(address);
                repeats.reset();
                wait = repeats.pause();
            }
            Ok(None) => return,
            Err(_) => {
                addresses.iter().for_each(|address| mux.permit(*address));
                wait = repeats.pause();
            }
        }
    }
}
