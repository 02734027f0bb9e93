//! The channels whose keys have been replaced. A key is derived from the publish secret and a salt, so the table holds
//! nothing that opens a channel.

use weir_cluster::{Cluster, Replicated, TableFull};
use weir_config::Settings;
use weir_protocol::control::Name;

use crate::random;

const MAX_CHANNELS: usize = 100_000;

pub struct KeySalts(Replicated);

impl KeySalts {
    pub(crate) fn start(settings: &Settings, cluster: &Cluster) -> Self {
        Self(Replicated::start(cluster, "salts", &settings.data_dir, MAX_CHANNELS))
    }

    pub fn table(&self) -> &Replicated {
        &self.0
    }

    /// Empty for a channel that has its first key.
    pub fn of(&self, channel: &Name) -> String {
        self.0.get(channel.as_str()).and_then(|salt| Some(salt.as_str()?.into())).unwrap_or_default()
    }

    pub async fn replace(&self, channel: &Name) -> Result<String, TableFull> {
        let salt = random::text(16);
        self.0.put(channel.as_str(), salt.as_str().into(), None).await.map(|()| salt)
    }

    /// Returns when the channel's salt is no longer `known`. Safe to cancel.
    pub async fn changed_from(&self, channel: &Name, known: &str) {
        let mut changes = self.0.changes();
        while self.of(channel) == known {
            let _ = changes.changed().await;
        }
    }
}
