//! How a face checks a channel's key, with the coordinator.

use std::sync::Arc;

use weir_protocol::{auth::Denied, control::Name};

use crate::{
    access::{Admission, Gate},
    channel::{ChannelClient, KeyCheck, Origin},
    grant::{PlayGrant, PublishGrant},
    hub::Hub,
    session::{CloseReason, Session, SessionRole},
};

/// A face as a streaming server: its publishers bring a channel and a key in place of a token.
#[derive(Clone)]
pub struct Ingest {
    client: Arc<dyn ChannelClient>,
    gate: Arc<Gate>,
    takes_publishers: bool,
}

impl Ingest {
    pub fn register(hub: &Hub, origin: Origin) -> Self {
        let client = hub.channels().register(origin);
        hub.first_server().get_or_init(|| client.clone());
        Self::of(hub, client)
    }

    /// For a face that encoders cannot read from. Its channels belong to the node's first streaming server, if any.
    pub fn shared(hub: &Hub) -> Option<Self> {
        hub.first_server().get().map(|client| Self::of(hub, client.clone()))
    }

    fn of(hub: &Hub, client: Arc<dyn ChannelClient>) -> Self {
        Self { client, gate: hub.gate().clone(), takes_publishers: hub.settings().publish }
    }

    pub async fn authorize_publish(
        &self,
        session: &Session,
        channel: &str,
        key: &str,
    ) -> Result<PublishGrant, CloseReason> {
        let name = |text: &str| text.parse::<Name>().map_err(|error| CloseReason::Refused(error.to_string()));
        let channel = name(channel)?;
        let key = name(key)?;
        if !self.takes_publishers {
            return Err(Denied::PublishingOff.into());
        }
        let address = session.info().address;
        let check_bans = |channel: &Name| self.gate.recheck(address, &channel.to_stream(), &Admission::default());
        check_bans(&channel)?;
        let lease = self.client.admit(channel, key, address).await.map_err(CloseReason::Refused)?;
        // The application may have named another.
        check_bans(&lease.channel)?;
        // Not before, since the channel may be a key that was typed in the wrong place, and a role is logged.
        session.set_role(SessionRole::Publisher, &lease.channel.to_stream());
        let grant = PublishGrant::new(lease.channel.to_stream());
        Ok(PublishGrant { lease: Some(lease), ..grant })
    }

    /// An encoder plays a channel with the key that it is being published with on this node.
    pub async fn authorize_play(&self, channel: Name, key: Name) -> KeyCheck<PlayGrant> {
        let stream = channel.to_stream();
        match self.client.check_key(channel, key).await {
            KeyCheck::Valid(on_air) => KeyCheck::Valid(PlayGrant { publish: Some(on_air), ..PlayGrant::new(stream) }),
            KeyCheck::Wrong => KeyCheck::Wrong,
            KeyCheck::NotLive => KeyCheck::NotLive,
        }
    }
}
