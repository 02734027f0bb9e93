//! The job that has an encoder make the renditions of a rule, as the tracks of the stream's ladder.

use async_trait::async_trait;
use weir_protocol::{
    StreamId,
    control::{Product, Profile},
    jobs::{Need, Task},
    rules::Policy,
};

use crate::scheduler::{Job, JobEnv, JobKind, Stop};

pub struct Renditions(pub JobEnv);

#[async_trait(?Send)]
impl JobKind for Renditions {
    fn name(&self) -> &'static str {
        "renditions"
    }

    fn specs(&self, _: &StreamId, policy: &Policy) -> Vec<String> {
        policy.renditions.iter().filter(|_| policy.has_renditions()).cloned().collect()
    }

    fn target(&self, spec: &str) -> Option<String> {
        Some(spec.into())
    }

    fn need(&self, _: &str) -> Need {
        Need::Encoder(Task::Ladder)
    }

    async fn run(&self, job: &Job) -> Result<(), String> {
        job.stream.ladder().ok_or("the stream's name is too long for renditions")?;
        // Viewers wait for the next owner, or for the job with the rule's new sizes.
        let is_last =
            async { job.stopped().await == Stop::Unwanted && !self.0.node.rules.policy(&job.stream).has_renditions() };
        job.encode(Product::Ladder, Profile::parse(&job.spec, "", ""), is_last).await
    }
}
