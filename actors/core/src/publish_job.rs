//! What passes between a channel's coordinator and the node that runs the job of its publish.
//!
//! The scheduler places the job like any other. The coordinator holds its order, since that may hold the channel's key,
//! and announces what it makes.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use weir_protocol::{
    Instance,
    control::{Abilities, Job, Output, Publication},
    jobs::{Task, WorkerId},
};

use crate::{encoders::Exit, peers::Question};

/// The kind of job.
pub const PUBLISH_JOB: &str = "channel";
pub const REPORT_EVERY: Duration = Duration::from_secs(2);

/// The job's spec.
#[derive(Serialize, Deserialize)]
pub struct Spec {
    pub publish: Publication,
    pub coordinator: Instance,
    pub task: Task,
}

/// Asks the coordinator for an order, which fences every earlier run. There is none if the publish is over.
#[derive(Serialize, Deserialize)]
pub struct Begin {
    pub publish: Publication,
    pub encoder: WorkerId,
    pub abilities: Abilities,
}

#[derive(Serialize, Deserialize)]
pub struct Order {
    pub run: u64,
    pub job: Job,
}

impl Question for Begin {
    const NAME: &'static str = "begin-publish-job";
    type Answer = Option<Order>;
}

/// Tells the coordinator what a run has done since its last answered report.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub publish: Publication,
    pub run: u64,
    pub outputs: Vec<Output>,
    pub exit: Option<Exit>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Live,
    /// The publish is over, and the encoder has this long to work through the rest.
    Ending {
        grace_seconds: u32,
    },
    /// The job is another run's now, or nobody's. Nothing of the report is announced.
    Fenced,
}

impl Question for Report {
    const NAME: &'static str = "report-publish-job";
    type Answer = Verdict;
}

/// Tells the job's node at once what the answer to its next report would, so that the encoder's slot is soon free.
#[derive(Serialize, Deserialize)]
pub struct Finish {
    pub job: Publication,
    pub grace_seconds: u32,
}

impl Question for Finish {
    const NAME: &'static str = "finish-publish-job";
    type Answer = ();
}

/// Tells the node of a publish's last run, which is over, to mark the end of what that has recorded.
#[derive(Serialize, Deserialize)]
pub struct MarkEnd {
    pub job: Publication,
    /// The number of that run's first VOD playlist.
    pub playlist: u32,
}

impl Question for MarkEnd {
    const NAME: &'static str = "mark-end-of-publish";
    type Answer = ();
}
