//! Room on one encoder for one job.

use std::sync::Arc;

use tokio::sync::mpsc;
use weir_protocol::{
    control::{Abilities, Job, Message, StopOrder},
    jobs::{Offer, Task, WorkerId},
};

use super::{
    news::{Exit, News},
    pool::{Encoder, Encoders},
};

/// Dropping it stops the job.
pub struct Place {
    pub worker: WorkerId,
    pub abilities: Abilities,
    pub(super) encoders: Arc<Encoders>,
    pub(super) number: u64,
    pub(super) news: mpsc::Receiver<News>,
}

impl Encoders {
    /// `None` if the encoder is gone or full, or has more jobs than the offer says.
    pub fn reserve(self: &Arc<Self>, task: Task, offer: Offer) -> Option<Place> {
        let (number, abilities, news) = self.hold(task, offer)?;
        Some(Place { encoders: self.clone(), worker: offer.worker, abilities, number, news })
    }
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
