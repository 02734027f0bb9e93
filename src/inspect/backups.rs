//! Whether a backup or a stored file is there, which an operator wants to know before it is needed.

use std::{convert::Infallible, time::Duration};

use weir_core::{CloseReason, cache::Cache, feed::Form, strays, subscriber::SubscribeOptions};
use weir_protocol::{
    Lookup, SourceState, StreamId,
    ownership::Ending,
    rules::{RuleSet, names_file},
};

use super::Inspector;

/// The console asks every few seconds, and a look for a file may ask every node.
const LACK_LIFETIME: Duration = Duration::from_secs(5);
const MAX_LACKS: usize = 1024;

impl Inspector {
    pub fn start_cache() -> Cache<StreamId, Option<String>> {
        Cache::start(LACK_LIFETIME, MAX_LACKS)
    }

    pub async fn lack_of_file(&self, name: &StreamId) -> Option<String> {
        let look = async {
            let options = SubscribeOptions { only_file: true, ..SubscribeOptions::new(Form::Frames(None)) };
            Ok::<_, Infallible>(match self.media.subscribe(self.grant.play(name.clone()), options).await {
                Ok(_) => None,
                Err(CloseReason::Ended(Ending::Over)) => Some("there is no such file".into()),
                Err(reason) => Some(reason.to_string()),
            })
        };
        let Ok(lack) = self.lacks.get(name.clone(), look).await;
        lack
    }

    /// A stream that a rule pulls counts as being there, since a look must not wake it.
    pub async fn lack_of_backup(&self, name: &StreamId, rules: &RuleSet) -> Option<String> {
        if names_file(name) {
            return self.lack_of_file(name).await;
        } else if rules.policy(name).source.is_some() || self.streams.snapshot(name).is_some() {
            return None;
        }
        match strays::lookup(&self.node, name).await {
            Lookup::Found(record) if record.state == SourceState::Live => None,
            Lookup::Unavailable => Some("Redis does not answer, so it is not known whether it is live".into()),
            _ => self.lack_of_file(name).await.map(|lack| format!("it is not live, and {lack}")),
        }
    }

    /// Why none of a stream's backups could stand in now. `None` if one could.
    pub async fn lack_of_backups(&self, stream: &StreamId) -> Option<String> {
        let rules = self.node.rules.current();
        let mut lacks = Vec::new();
        for name in rules.backups(stream) {
            lacks.push(format!("{:?}: {}", name.as_str(), self.lack_of_backup(&name, &rules).await?));
        }
        (!lacks.is_empty()).then(|| format!("no backup is available ({})", lacks.join("; ")))
    }
}
