//! What a kind of job implements, and what one run of it is given.

use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::{Notify, watch};
use weir_core::{
    channel::new_id,
    encoders::{Exit, Place},
};
use weir_protocol::{
    StreamId,
    control::{self, Product, Profile, Publication, Reading, Source, StopOrder},
    jobs::{Claim, Fence, Need},
    rules::Policy,
};

#[async_trait(?Send)]
pub trait JobKind: Send + Sync + 'static {
    fn name(&self) -> &'static str;

    /// One text for each job that the stream is to have, such as a destination's URL. A job whose text is no longer
    /// among them is stopped. The texts of a job that needs nothing stay on this node, so they may hold passwords.
    fn specs(&self, _stream: &StreamId, _policy: &Policy) -> Vec<String> {
        Vec::new()
    }

    /// Whether [demands](weir_core::demands) call for its jobs, and no policy. Such a job ends by itself.
    fn is_demanded(&self) -> bool {
        false
    }

    /// What operators are shown of a spec.
    fn target(&self, _spec: &str) -> Option<String> {
        None
    }

    /// The streams for which this node starts the job although it does not have their source.
    fn offline_streams(&self) -> Vec<StreamId> {
        Vec::new()
    }

    /// Whether the job is its stream's source, so that a drain cannot wait for the source to leave first.
    fn is_source(&self) -> bool {
        false
    }

    /// Whether several sites may want the job at once, since its stream's source does not say where it belongs.
    fn is_wanted_in_any_site(&self, _spec: &str) -> bool {
        false
    }

    /// Whether a job that runs passes over a source whose terms do not call for it, and is not stopped.
    fn outlasts_terms(&self) -> bool {
        false
    }

    /// The job goes to a node that has this.
    fn need(&self, _spec: &str) -> Need {
        Need::Nothing
    }

    /// Returns `Ok` when there is nothing left to do, as when the stream is over, and soon after [`Job::stopped`].
    /// After an error, which is shown and logged, it is called again. A job that another node has taken is dropped.
    async fn run(&self, job: &Job) -> Result<(), String>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// No policy asks for it any more.
    Unwanted,
    /// This node drains, or the job is another site's now. Another node will go on.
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
    place: Mutex<Option<Place>>,
}

impl Job {
    pub(super) fn new(spec: String, mut claim: Claim, place: Option<Place>) -> Self {
        claim.status.encoder = place.as_ref().filter(|place| !place.abilities.only_copies).map(|place| place.worker);
        Self {
            stream: claim.stream.clone(),
            spec,
            fence: claim.fence,
            claim: claim.into(),
            stop: watch::Sender::new(None),
            changed: Notify::new(),
            place: place.into(),
        }
    }

    /// Safe to cancel.
    pub async fn stopped(&self) -> Stop {
        let mut stop = self.stop.subscribe();
        stop.wait_for(Option::is_some).await.ok().and_then(|stop| *stop).unwrap_or(Stop::Moving)
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.borrow().is_some()
    }

    /// The room that a job which needs an encoder was given.
    pub fn take_place(&self) -> Option<Place> {
        self.place.lock().take()
    }

    /// Has the job's encoder make a stream of the job's own. `until` says when to stop, and whether that ends the stream.
    pub async fn encode(
        &self,
        product: Product,
        profile: Profile,
        until: impl Future<Output = bool>,
    ) -> Result<(), String> {
        let Some(mut place) = self.take_place() else { return Ok(()) };
        place.start(control::Job {
            stream: Publication { channel: product.name(), id: new_id() },
            source: Source::Stream(Reading { stream: self.stream.clone(), publish: None, takes_start: false }),
            profile,
            resumption: None,
            is_from_node: true,
            product,
            is_unrecorded: false,
        })?;
        let exit = tokio::select! {
            exit = place.exit() => exit,
            is_last = until => {
                place.stop(StopOrder { grace_seconds: 0, is_last });
                place.exit().await
            }
        };
        if let Exit::Failed(error) = exit { Err(error) } else { Ok(()) }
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
        let status = &mut self.claim.lock().status;
        if status.last_error.replace(error.clone()) != Some(error) {
            status.last_error_at = weir_core::clock::unix_seconds().try_into().ok();
            self.changed.notify_one();
        }
    }

    pub fn has_failed(&self) -> bool {
        self.claim.lock().status.last_error.is_some()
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
