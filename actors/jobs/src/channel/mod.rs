//! The job of a channel's publish. It gets its order from the coordinator, and reports what the encoder makes.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep};
use weir_cluster::Member;
use weir_core::{
    context::NodeContext,
    encoders::{Exit, News, Place},
    publish_job::{Begin, Finish, Order, PUBLISH_JOB, REPORT_EVERY, Report, Spec, Verdict},
};
use weir_protocol::{
    control::StopOrder,
    jobs::{LEASE_TIME, Need},
};

use crate::{
    recordings::mark_end,
    scheduler::{Job, JobKind},
    store::Store,
};

/// An encoder may see its source end a moment before the coordinator hears of that.
const END_WAIT: Duration = Duration::from_secs(1);

pub struct Channel {
    node: Arc<NodeContext>,
    _store: Arc<Store>,
}

impl Channel {
    pub fn start(node: Arc<NodeContext>, store: Store) -> Self {
        node.peers.answer(&node.encoders, async |encoders, Finish { job, grace_seconds }| {
            encoders.stop(&job, StopOrder::within(grace_seconds));
            Ok(())
        });
        let store = Arc::new(store);
        node.peers.answer(&store, async |store, mark| {
            mark_end(&store, mark).await;
            Ok(())
        });
        Self { node, _store: store }
    }
}

#[async_trait(?Send)]
impl JobKind for Channel {
    fn name(&self) -> &'static str {
        PUBLISH_JOB
    }

    fn is_demanded(&self) -> bool {
        true
    }

    fn target(&self, spec: &str) -> Option<String> {
        Some(serde_json::from_str::<Spec>(spec).ok()?.publish.to_string())
    }

    fn need(&self, spec: &str) -> Need {
        serde_json::from_str::<Spec>(spec).map_or(Need::Nothing, |spec| Need::Encoder(spec.task))
    }

    async fn run(&self, job: &Job) -> Result<(), String> {
        let Spec { publish, coordinator, .. } = serde_json::from_str(&job.spec).map_err(|error| error.to_string())?;
        let (Some(place), Some(coordinator)) = (job.take_place(), self.node.cluster.member(coordinator)) else {
            return Ok(());
        };
        let begin = Begin { publish: publish.clone(), encoder: place.worker, abilities: place.abilities };
        let order = self.node.peers.ask_member(&coordinator, &begin).await.map_err(|why| why.to_string())?;
        let Some(Order { run, job: order }) = order else { return Ok(()) };
        job.set_target(order.stream.to_string());
        let exit = place.start(order).err().map(Exit::Failed);
        let report = Report { publish, run, outputs: Vec::new(), exit };
        Run { node: &self.node, job, place, coordinator, report }.follow().await
    }
}

struct Run<'a> {
    node: &'a NodeContext,
    job: &'a Job,
    place: Place,
    /// It is asked also while the directory does not list it, since it may only be cut off from that.
    coordinator: Member,
    report: Report,
}

impl Run<'_> {
    async fn follow(mut self) -> Result<(), String> {
        let mut answered_at = Instant::now();
        let mut has_waited = false;
        loop {
            self.gather().await;
            let Ok(verdict) = self.node.peers.ask_member(&self.coordinator, &self.report).await else {
                // The nodes that clear a lost coordinator's channels tell the application.
                let is_lost = self.node.cluster.member(self.coordinator.instance).is_none();
                if answered_at.elapsed() >= LEASE_TIME && (is_lost || self.report.exit.is_some()) {
                    return Ok(());
                }
                sleep(END_WAIT).await;
                continue;
            };
            answered_at = Instant::now();
            self.report.outputs.clear();
            match (verdict, self.report.exit.clone()) {
                (Verdict::Live, None) => {}
                (Verdict::Ending { grace_seconds }, None) => {
                    self.job.set_state("finishing");
                    self.place.stop(StopOrder::within(grace_seconds));
                }
                (Verdict::Live, Some(Exit::Failed(error))) => return Err(error),
                (Verdict::Live, Some(Exit::Finished)) if !self.job.is_stopped() => {
                    if std::mem::replace(&mut has_waited, true) {
                        return Err("the encoder finished before the stream".into());
                    }
                    sleep(END_WAIT).await;
                }
                (Verdict::Fenced, _) | (_, Some(_)) => return Ok(()),
            }
        }
    }

    /// Waits until a report is due.
    async fn gather(&mut self) {
        if self.job.is_stopped() {
            self.place.stop(StopOrder::NOW);
        }
        let Report { outputs, exit, .. } = &mut self.report;
        if exit.is_some() || !outputs.is_empty() {
            return;
        }
        let mut news = tokio::select! {
            news = self.place.news() => Some(news),
            _ = self.job.stopped(), if !self.job.is_stopped() => None,
            () = sleep(REPORT_EVERY) => None,
        };
        while let Some(News::Made(output)) = news {
            outputs.push(output);
            news = self.place.news().now_or_never();
        }
        if let Some(News::Over(over)) = news {
            *exit = Some(over);
        }
    }
}
