//! Lets the nodes that have a secret check tokens for one that lacks it, as during a rolling change.

use std::{net::IpAddr, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use weir_protocol::{
    Digest, StreamId,
    auth::{Action, Denied, Identity, Shown},
};

use crate::{cache::Cache, clock, context::NodeContext, peers::Question};

/// A player's requests cost one question in this time.
const VERDICT_LIFETIME: Duration = Duration::from_secs(2);
const MAX_VERDICTS: usize = 10_000;
const MAX_ASKED: usize = 3;

#[derive(Serialize, Deserialize)]
pub(super) struct CheckToken {
    pub action: Action,
    pub stream: StreamId,
    pub token: String,
    pub address: IpAddr,
}

impl Question for CheckToken {
    const NAME: &'static str = "token";
    type Answer = Result<Option<Arc<Identity>>, Denied>;
}

impl CheckToken {
    pub fn shown(&self) -> Shown<'_> {
        Shown { token: &self.token, address: self.address, unix_now: clock::unix_seconds() }
    }
}

pub(super) struct Guards {
    node: Arc<NodeContext>,
    verdicts: Cache<(Action, IpAddr, Digest), Arc<Identity>>,
}

impl Guards {
    pub fn start(node: Arc<NodeContext>) -> Self {
        Self { node, verdicts: Cache::start(VERDICT_LIFETIME, MAX_VERDICTS) }
    }

    pub async fn check(&self, question: CheckToken) -> Result<Arc<Identity>, Denied> {
        if question.token.is_empty() {
            return Err(Denied::Missing);
        }
        let shown = Digest::of(&[question.stream.as_str().as_bytes(), question.token.as_bytes()]);
        self.verdicts.get((question.action, question.address, shown), self.ask(&question)).await
    }

    async fn ask(&self, question: &CheckToken) -> Result<Arc<Identity>, Denied> {
        let mut guards = self.node.agreement.current().guards(question.action).to_vec();
        fastrand::shuffle(&mut guards);
        for guard in guards.into_iter().take(MAX_ASKED) {
            if let Ok(verdict) = self.node.peers.ask(guard, question).await {
                return verdict?.ok_or(Denied::Unguarded);
            }
        }
        Err(Denied::Unguarded)
    }
}
