//! How a face checks a channel's key, with the coordinator.

use std::sync::Arc;

use weir_config::Settings;
use weir_protocol::{auth::Denied, control::Name};

use crate::{
    access::{Admission, Gate},
    channel::{ChannelClient, Channels, KeyCheck, Origin},
    grant::{OnePublish, PlayGrant, PublishGrant},
    session::{CloseReason, Session, SessionRole},
};

/// A face as a streaming server: its publishers bring a channel and a key in place of a token.
#[derive(Clone)]
pub struct Ingest {
    client: Arc<dyn ChannelClient>,
    gate: Arc<Gate>,
    takes_publishers: bool,
}

/// The faces of this node that are streaming servers, in the order of their start.
pub struct StreamingServers {
    channels: Arc<dyn Channels>,
    gate: Arc<Gate>,
    takes_publishers: bool,
    first: Option<Ingest>,
}

impl StreamingServers {
    pub fn new(channels: Arc<dyn Channels>, gate: Arc<Gate>, settings: &Settings) -> Self {
        Self { channels, gate, takes_publishers: settings.publish, first: None }
    }

    pub fn register(&mut self, origin: Origin) -> Ingest {
        let client = self.channels.register(origin);
        let ingest = Ingest { client, gate: self.gate.clone(), takes_publishers: self.takes_publishers };
        self.first.get_or_insert_with(|| ingest.clone());
        ingest
    }

    /// For a face that encoders cannot read from. Its channels belong to the first server that has started, if any.
    pub fn first(&self) -> Option<Ingest> {
        self.first.clone()
    }
}

impl Ingest {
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
        check_bans(&lease.publish.channel)?;
        // Not before, since the channel may be a key that was typed in the wrong place, and a role is logged.
        session.set_role(SessionRole::Publisher, &lease.publish.channel.to_stream());
        let grant = PublishGrant::new(lease.publish.channel.to_stream());
        Ok(PublishGrant { terms: Some(lease.terms.clone()), lease: Some(lease), ..grant })
    }

    /// An encoder plays a channel with the key that it is being published with on this node.
    pub async fn authorize_play(&self, channel: Name, key: Name) -> KeyCheck<PlayGrant> {
        let stream = channel.to_stream();
        match self.client.check_key(channel, key).await {
            KeyCheck::Valid(on_air) => {
                KeyCheck::Valid(PlayGrant { publish: Some(OnePublish::OfKey(on_air).into()), ..PlayGrant::new(stream) })
            }
            KeyCheck::Wrong => KeyCheck::Wrong,
            KeyCheck::NotLive => KeyCheck::NotLive,
        }
    }
}
