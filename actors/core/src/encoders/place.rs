//! Room on one encoder for one job.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use weir_protocol::{
    control::{Abilities, Job, Message, Output, StopOrder},
    jobs::WorkerId,
};

use super::pool::{Encoder, Encoders};

/// Dropping it stops the job.
pub struct Place {
    pub worker: WorkerId,
    pub abilities: Abilities,
    pub(super) encoders: Arc<Encoders>,
    pub(super) number: u64,
    pub(super) news: mpsc::Receiver<News>,
}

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

impl Place {
    /// An encoder names a job by its id alone, so this fails while an earlier run of that id is still stopping there.
    pub fn start(&self, job: Job) -> Result<(), String> {
        let started = self.with_encoder(|encoder| {
            if encoder.place_of(&job.stream).is_some() {
                return Err("the job's last run has not stopped yet".into());
            }
            if let Some(held) = encoder.places.get_mut(&self.number) {
                held.job = Some(job.stream.clone());
                (encoder.send)(Message::EncodeStart(job.into()));
            }
            Ok(())
        });
        // If the place is gone, its news says so.
        started.unwrap_or(Ok(()))
    }

    pub fn stop(&self, order: StopOrder) {
        self.with_encoder(|encoder| encoder.stop(self.number, order));
    }

    /// Safe to cancel.
    pub async fn news(&mut self) -> News {
        self.news.recv().await.unwrap_or(News::Over(Exit::Lost))
    }

    /// Returns when the job is over. Safe to cancel.
    pub async fn exit(&mut self) -> Exit {
        loop {
            if let News::Over(exit) = self.news().await {
                return exit;
            }
        }
    }

    fn with_encoder<T>(&self, work: impl FnOnce(&mut Encoder) -> T) -> Option<T> {
        self.encoders.state.lock().encoders.get_mut(&self.worker.number).map(work)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.stop(StopOrder::NOW);
    }
}
