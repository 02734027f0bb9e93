//! The kinds of job that the scheduler runs. A new one is one more line in [`kinds`].

use std::sync::Arc;

use weir_jobs::{
    backup::Backup,
    channel::Channel,
    previews::Preview,
    pull::Pull,
    realtime::Realtime,
    recordings::{Record, Recordings},
    renditions::Renditions,
    restream::Restream,
    scheduler::{JobEnv, JobKind},
};

pub fn kinds(env: &JobEnv, recordings: &Arc<Recordings>) -> Vec<Arc<dyn JobKind>> {
    vec![
        Arc::new(Channel::start(env.node.clone(), env.store.clone())),
        Arc::new(Realtime::start(env.node.clone())),
        Arc::new(Record { env: env.clone(), recordings: recordings.clone() }),
        Arc::new(Renditions(env.clone())),
        Arc::new(Preview(env.clone())),
        Arc::new(Pull::start(env.clone())),
        Arc::new(Restream(env.clone())),
        Arc::new(Backup(env.clone())),
    ]
}
