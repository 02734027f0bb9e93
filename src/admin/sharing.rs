//! Gets a change of the rules, the bans or the keys to the other nodes while Redis is away, or says that it could not.

use std::sync::Arc;

use actix_web::http::StatusCode;
use serde::{Deserialize, Serialize};
use weir_cluster::{Excerpt, Replicated};
use weir_core::{http::Problem, peers::Question};

use super::Admin;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Shared {
    Rules,
    Bans,
    KeySalts,
}

#[derive(Serialize, Deserialize)]
struct TakeRows(Shared, Excerpt);

impl Question for TakeRows {
    const NAME: &'static str = "rows";
    type Answer = ();
}

impl Admin {
    pub(super) fn take_shared_rows(self: &Arc<Self>) {
        self.node.peers.answer(self, async |admin, TakeRows(shared, rows)| {
            admin.table(shared).take(rows).await;
            Ok(())
        });
    }

    /// Call it after a change to the rows whose names start with `prefix`. It fails unless every node gets that.
    pub(super) async fn share(&self, shared: Shared, prefix: &str) -> Result<(), Problem> {
        let table = self.table(shared);
        if table.is_announced() {
            return Ok(());
        }
        let (_, silent) = self.node.peers.ask_all(&TakeRows(shared, table.excerpt(prefix))).await.into_parts();
        let lacking = match &silent[..] {
            [] if table.is_synced() => return Ok(()),
            [] => "the other nodes".into(),
            nodes => format!("{nodes:?}"),
        };
        let detail = format!("the change holds on this node, but reaches {lacking} only when Redis answers again");
        Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail))
    }

    fn table(&self, shared: Shared) -> &Replicated {
        match shared {
            Shared::Rules => self.node.rules.table(),
            Shared::Bans => self.bans.table(),
            Shared::KeySalts => self.node.key_salts.table(),
        }
    }
}
