//! What coordinators send each other, and keep in the directory. Other releases read all of it.

use serde::{Deserialize, Serialize};
use weir_protocol::{
    Instance,
    control::{Job, Name, Output, Publication},
};

#[derive(Serialize, Deserialize)]
#[serde(tag = "coordinate", rename_all = "snake_case")]
pub(super) enum Question {
    Encoders,
    Take {
        encoder: EncoderOffer,
        job: Box<Job>,
        owner: (Instance, Publication),
    },
    Withdraw {
        job: Publication,
    },
    Stop {
        job: Publication,
        grace_seconds: u32,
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
    /// With the error's code.
    JobClosed(Publication, Option<String>),
    JobLost(Publication),
    NodeLeft(Instance),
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
}

impl EncoderOffer {
    pub fn needs_slot_for(&self, job: &Job) -> bool {
        job.may_encode() || !self.makes_ladders
    }

    pub fn has_room_for(&self, job: &Job) -> bool {
        self.capacity == 0 || self.load < self.capacity || !self.needs_slot_for(job)
    }
}

/// For the application.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Event {
    Available(Output),
    Closed,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct QueuedEvent {
    pub id: String,
    pub at: u64,
    pub event: Event,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Queue {
    pub stream: Publication,
    pub node: Instance,
    pub events: Vec<QueuedEvent>,
}
