use std::{net::IpAddr, sync::Arc};

use weir_protocol::{
    StreamId,
    auth::{Action, Denied, NodePass},
    rules::Gives,
};

use crate::{
    access::{Admission, Download, Gate, Visitor},
    clock,
    context::NodeContext,
    grant::{PeerGrant, PlayGrant, PublishGrant},
};

/// Checks tokens, bans and passes, and gives the grants that [`Media`](super::Media) asks for.
#[derive(Clone)]
pub struct Access(Arc<Parts>);

struct Parts {
    node: Arc<NodeContext>,
    gate: Arc<Gate>,
}

impl Access {
    pub fn new(node: Arc<NodeContext>, gate: Arc<Gate>) -> Self {
        Self(Arc::new(Parts { node, gate }))
    }

    pub async fn authorize_publish(
        &self,
        stream: StreamId,
        token: &str,
        visitor: Visitor,
    ) -> Result<PublishGrant, Denied> {
        let admission = self.0.gate.check(Action::Publish, &stream, token, visitor.address).await?;
        Ok(PublishGrant { admission, ..PublishGrant::new(stream) })
    }

    /// For a viewer that will have a session. It may ask the application, so call it once for each viewing.
    pub async fn authorize_play(&self, stream: StreamId, token: &str, visitor: Visitor) -> Result<PlayGrant, Denied> {
        // Boxed, so that a viewer's session does not keep room for it.
        let admission = Box::pin(self.0.gate.admit(&stream, token, visitor)).await?;
        Ok(PlayGrant { admission, ..PlayGrant::new(stream) })
    }

    /// Whether anyone may play, so that no URL needs to differ from one viewer to the next.
    pub fn is_play_open(&self) -> bool {
        self.0.node.keys.load().is_open(Action::Play) && !self.0.gate.needs_approvals()
    }

    /// Whether any token would do to publish, while an application checks channels' keys.
    pub fn checks_only_keys(&self) -> bool {
        let keys = self.0.node.keys.load();
        keys.is_open(Action::Publish)
            && (self.0.node.settings.key_verification_url.is_some() || keys.elsewhere.checks_keys)
    }

    /// A signature that opens one file of the stream for anyone. `None` if playing needs no token.
    pub fn sign_file(&self, grant: &PlayGrant, file: &str) -> Option<String> {
        self.0.node.keys.load().sign_file(grant.stream(), file)
    }

    /// The face must use the grant for that file alone.
    pub fn authorize_file(
        &self,
        stream: StreamId,
        file: &str,
        signature: &str,
        address: IpAddr,
    ) -> Result<PlayGrant, Denied> {
        self.0.gate.recheck(address, &stream, &Admission::default())?;
        self.0.node.keys.load().check_file(&stream, file, signature)?;
        let admission = self.0.gate.restrict(Admission::default(), &stream, address, Gives::NothingClear)?;
        Ok(PlayGrant { admission, ..PlayGrant::new(stream) })
    }

    pub(crate) fn authorize_peer(&self, pass: &str) -> Result<PeerGrant, Denied> {
        let node = &self.0.node;
        let of_this_site = NodePass::verify(&node.cluster.me().key, pass, clock::unix_seconds());
        of_this_site.or_else(|denied| node.sites.verify(pass).or(Err(denied))).map(PeerGrant)
    }

    pub(crate) async fn authorize_download(
        &self,
        stream: StreamId,
        download: Download<'_>,
    ) -> Result<PlayGrant, Denied> {
        let (admission, player) = self.0.gate.admit_download(&stream, download).await?;
        Ok(PlayGrant { admission, player: Some(player), ..PlayGrant::new(stream) })
    }

    pub(crate) fn node(&self) -> &Arc<NodeContext> {
        &self.0.node
    }
}
