//! What a kind of job implements, and what one run of it is given.

use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::{Notify, watch};
use weir_protocol::{
    StreamId,
    jobs::{Claim, Fence},
    rules::Policy,
};

#[async_trait(?Send)]
pub trait JobKind: Send + Sync + 'static {
    fn name(&self) -> &'static str;

    /// One text for each job that the stream is to have, such as a destination's URL. A job whose text is no longer
    /// among them is stopped. The texts stay on this node, so they may hold passwords.
    fn specs(&self, stream: &StreamId, policy: &Policy) -> Vec<String>;

    /// What operators are shown of a spec.
    fn target(&self, _spec: &str) -> Option<String> {
        None
    }

    /// The streams for which this node starts the job although it does not have their source.
    fn offline_streams(&self) -> Vec<StreamId> {
        Vec::new()
    }

    /// If not, it starts only for [`JobKind::offline_streams`].
    fn starts_with_source(&self) -> bool {
        true
    }

    /// Whether the job is its stream's source, so that a drain cannot wait for the source to leave first.
    fn is_source(&self) -> bool {
        false
    }

    /// Whether a job that runs passes over a source whose terms do not call for it, and is not stopped.
    fn outlasts_terms(&self) -> bool {
        false
    }

    /// If not, the job is offered to the other nodes.
    fn has_room(&self) -> bool {
        true
    }

    /// Returns `Ok` when there is nothing left to do, as when the stream is over, and soon after [`Job::stopped`].
    /// After an error, which is shown and logged, it is called again. A job that another node has taken is dropped.
    async fn run(&self, job: &Job) -> Result<(), String>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// No rule asks for it any more.
    Unwanted,
    /// This node drains, and another will go on.
    Moving,
}

pub struct Job {
    pub stream: StreamId,
    pub spec: String,
    /// Higher than that of every earlier owner.
    pub fence: Fence,
    pub(super) claim: Mutex<Claim>,
    pub(super) stop: watch::Sender<Option<Stop>>,
    /// The directory should hear of the claim now.
    pub(super) changed: Notify,
}

impl Job {
    pub(super) fn new(spec: String, claim: Claim) -> Self {
        let stream = claim.stream.clone();
        Self {
            stream,
            spec,
            fence: claim.fence,
            claim: claim.into(),
            stop: watch::Sender::new(None),
            changed: Notify::new(),
        }
    }

    /// Safe to cancel.
    pub async fn stopped(&self) -> Stop {
        let mut stop = self.stop.subscribe();
        stop.wait_for(Option::is_some).await.ok().and_then(|stop| *stop).unwrap_or(Stop::Moving)
    }

    /// A word for the admin API. Each run starts as `running`.
    pub fn set_state(&self, state: &str) {
        if std::mem::replace(&mut self.claim.lock().status.state, state.into()) != state {
            self.changed.notify_one();
        }
    }

    /// For what is known only once the job runs.
    pub fn set_target(&self, target: String) {
        self.claim.lock().status.target = Some(target);
        self.changed.notify_one();
    }

    /// Shows an error that the job goes on after.
    pub fn set_error(&self, error: String) {
        self.claim.lock().status.last_error = Some(error);
        self.changed.notify_one();
    }

    /// The last that any owner has saved, or null.
    pub fn checkpoint(&self) -> Value {
        self.claim.lock().checkpoint.clone()
    }

    /// The directory gets it within seconds, and when the job moves. With `is_urgent`, it gets it now.
    pub fn save_checkpoint(&self, checkpoint: Value, is_urgent: bool) {
        self.claim.lock().checkpoint = checkpoint;
        if is_urgent {
            self.changed.notify_one();
        }
    }
}
