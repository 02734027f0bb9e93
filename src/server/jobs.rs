//! The kinds of job that rules can ask for. A new one is one more line in [`kinds`].

use std::sync::Arc;

use weir_jobs::scheduler::{JobEnv, JobKind};

pub fn kinds(_env: &JobEnv) -> Vec<Arc<dyn JobKind>> {
    Vec::new()
}
