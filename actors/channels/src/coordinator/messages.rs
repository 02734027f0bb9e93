//! What coordinators send each other, and keep in the directory. Other releases read all of it.

use serde::{Deserialize, Serialize};
use weir_protocol::{
    Instance,
    control::{Job, Name, Output, Publication},
    jobs::{Fence, Report, WorkerId},
};

#[derive(Serialize, Deserialize)]
#[serde(tag = "coordinate", rename_all = "snake_case")]
pub(super) enum Question {
    Encoders,
    Take {
        encoder: EncoderOffer,
        job: Box<Job>,
        owner: (Instance, Publication),
        /// Unset from version 0.1.0, which takes no renewals.
        #[serde(default)]
        fence: Option<Fence>,
    },
    Renew {
        stream: Publication,
        fence: Fence,
        job: Publication,
        report: Report,
    },
    Withdraw {
        job: Publication,
    },
    Stop {
        job: Publication,
        grace_seconds: u32,
        /// Unset for whichever grant the node has.
        #[serde(default)]
        fence: Option<Fence>,
    },
    HasJob {
        job: Publication,
    },
    HasChannel {
        stream: Publication,
    },
    Tell {
        stream: Publication,
        news: ChannelEvent,
    },
    /// Another publisher wants the channel.
    MakeWay {
        stream: Publication,
    },
    /// Without an id, whatever is live.
    Close {
        channel: Name,
        id: Option<Name>,
    },
    Report,
}

impl weir_core::peers::Question for Question {
    const NAME: &'static str = "coordinate";
    type Answer = serde_json::Value;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ChannelEvent {
    End,
    ServerLost,
    /// By an operator or the application.
    Close,
    /// The publisher was silent, and another has come.
    Replaced,
    Available(Publication, Output),
    /// With the error's code. Only version 0.1.0 sends this and the next, or is sent them.
    JobClosed(Publication, Option<String>),
    JobLost(Publication),
    /// The job's placement has changed.
    Reconcile,
    Resync,
}

/// An encoder, as its node offers it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct EncoderOffer {
    pub node: Instance,
    pub number: u64,
    pub load: u32,
    pub capacity: u32,
    pub resumes: bool,
    pub has_stopping_job: bool,
    #[serde(default)]
    pub makes_ladders: bool,
    /// Its jobs that hold no slot.
    #[serde(default)]
    pub copies: u32,
    /// Its node renews leases.
    #[serde(default)]
    pub renews: bool,
}

impl EncoderOffer {
    pub fn id(&self) -> WorkerId {
        WorkerId { node: self.node, number: self.number }
    }

    pub fn needs_slot_for(&self, job: &Job) -> bool {
        job.may_encode() || !self.makes_ladders
    }

    pub fn has_room_for(&self, job: &Job) -> bool {
        self.capacity == 0 || self.load < self.capacity || !self.needs_slot_for(job)
    }
}
