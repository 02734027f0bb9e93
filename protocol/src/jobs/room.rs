//! What a job needs of a node, and what a node can offer it.

use serde::{Deserialize, Serialize};

use crate::{Instance, control::Abilities};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// Any node can run the job.
    Nothing,
    Ffmpeg,
    Encoder(Task),
}

/// A kind of work for an encoder.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    /// The renditions, files and previews of a channel's publish. `is_stream` is false if the cluster has that publish
    /// only through its encoder.
    Publish {
        may_encode: bool,
        is_stream: bool,
    },
    Ladder,
    /// It gives way to any other task.
    Realtime,
}

impl Task {
    pub fn suits(self, encoder: Abilities) -> bool {
        match self {
            _ if encoder.only_copies => self == Self::Publish { may_encode: false, is_stream: true },
            Self::Publish { .. } => true,
            Self::Ladder | Self::Realtime => encoder.reads_streams,
        }
    }

    /// Encoders of other makers encode even the original.
    pub fn takes_slot(self, encoder: Abilities) -> bool {
        !(matches!(self, Self::Publish { may_encode: false, .. }) && encoder.makes_ladders)
    }
}

/// An encoder, by the node that it is linked to and its number there. Number 0 is the node's own ffmpeg.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct WorkerId {
    pub node: Instance,
    pub number: u64,
}

impl std::fmt::Display for WorkerId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}", self.node, self.number)
    }
}

/// A worker that has room for a job.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub worker: WorkerId,
    /// How many jobs it has.
    pub load: u32,
    /// Set for a node that has no encoder, and can only copy.
    pub is_last_resort: bool,
}

/// Why a job has no worker. Of the reasons of several nodes, the greatest holds for the cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Shortage {
    #[error("no node has ffmpeg")]
    NoFfmpeg,
    #[error("the cluster has no encoder")]
    NoEncoders,
    #[error("no encoder can be reached")]
    Unreachable,
    #[error("no encoder has room")]
    NoRoom,
    /// A job is stopping, so there will soon be room.
    #[error("no encoder has room")]
    NoRoomYet,
}

/// What one node has for a job.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Room {
    pub offers: Vec<Offer>,
    /// What to say if none of the offers holds.
    pub shortage: Shortage,
}

impl Room {
    pub fn none(shortage: Shortage) -> Self {
        Self { offers: Vec::new(), shortage }
    }

    pub fn merge(&mut self, other: Self) {
        self.offers.extend(other.offers);
        self.shortage = self.shortage.max(other.shortage);
    }
}
