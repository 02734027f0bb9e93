//! Which streams have a backup job on this node, so that publishers and other nodes can ask who has a stream.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use weir_protocol::StreamId;

use crate::peers::Question;

#[derive(Serialize, Deserialize)]
pub struct BackupOf(pub StreamId);

impl Question for BackupOf {
    const NAME: &'static str = "backup";
    type Answer = BackupState;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BackupState {
    /// The node has no backup job for the stream.
    Absent,
    Watching,
    OnAir,
}

#[derive(Default, Clone)]
pub struct Backups(Arc<Mutex<HashMap<StreamId, Vec<BackupState>>>>);

/// Dropping it withdraws the state.
pub struct BackupGuard {
    backups: Backups,
    id: StreamId,
    state: BackupState,
}

impl Backups {
    /// A backup says that it is on air before it takes the stream.
    pub fn declare(&self, id: &StreamId, state: BackupState) -> BackupGuard {
        self.0.lock().entry(id.clone()).or_default().push(state);
        BackupGuard { backups: self.clone(), id: id.clone(), state }
    }

    pub fn state(&self, id: &StreamId) -> BackupState {
        self.0.lock().get(id).and_then(|states| states.iter().copied().max()).unwrap_or(BackupState::Absent)
    }
}

impl Drop for BackupGuard {
    fn drop(&mut self) {
        let mut declared = self.backups.0.lock();
        let Some(states) = declared.get_mut(&self.id) else { return };
        states.extract_if(.., |state| *state == self.state).next();
        if states.is_empty() {
            declared.remove(&self.id);
        }
    }
}
