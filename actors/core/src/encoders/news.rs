//! What comes back from an encoder.

use serde::{Deserialize, Serialize};
use weir_protocol::control::Output;

/// What an encoder says of a job.
pub enum News {
    Made(Output),
    /// Nothing follows.
    Over(Exit),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Exit {
    Finished,
    Failed(String),
    /// The encoder went away, or did not close the job when it was told to.
    Lost,
}
