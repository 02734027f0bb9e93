//! What coordinators ask each other. A node asks itself in the same way.

use std::{sync::Arc, time::Instant};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use weir_protocol::{
    Instance,
    control::{Name, Publication},
    jobs::{self, Fence, Verdict},
};

use super::{
    messages::{ChannelEvent, Question},
    report::{EncoderView, JobView, Report, ServerView, worker_id},
    state::{Channel, Coordinator},
};

impl Channel {
    fn make_way(&self) -> bool {
        if self.is_silent {
            self.tell(ChannelEvent::Replaced);
        }
        self.is_silent
    }
}

impl Coordinator {
    pub(super) fn answer(self: &Arc<Self>, question: &Question) -> Value {
        let state = || self.state.lock();
        match question {
            Question::Encoders => json!(self.offer_encoders()),
            Question::Take { encoder, job, owner, fence } => json!(self.take_job(*encoder, job, owner.clone(), *fence)),
            Question::Renew { stream, fence, job, report } => json!(self.renew(stream, *fence, job, report)),
            Question::Withdraw { job } => json!(self.update_leases(job, None, |lease, now| {
                lease.fence(now);
                true
            })),
            Question::Stop { job, grace_seconds, fence } => {
                json!(self.update_leases(job, *fence, |lease, now| lease.finish(*grace_seconds, now)))
            }
            Question::HasJob { job } => json!(state().encoders.values().any(|encoder| encoder.jobs.contains_key(job))),
            Question::HasChannel { stream } => json!(state().channels.contains_key(stream)),
            Question::Tell { stream, news } => {
                json!(state().channels.get(stream).map(|channel| channel.tell(news.clone())).is_some())
            }
            Question::MakeWay { stream } => json!(state().channels.get(stream).is_none_or(Channel::make_way)),
            Question::Close { channel: name, id } => {
                let is_meant = |(stream, channel): &(&Publication, &Channel)| {
                    let has_id = |id: &Name| {
                        *id == stream.id || channel.view.as_ref().is_some_and(|view| view.stream_id == id.as_str())
                    };
                    stream.channel == *name && id.as_ref().is_none_or(has_id)
                };
                json!(
                    state()
                        .channels
                        .iter()
                        .filter(is_meant)
                        .map(|(_, channel)| channel.tell(ChannelEvent::Close))
                        .count()
                        > 0
                )
            }
            Question::Report => json!(self.local_report()),
        }
    }

    /// The whole cluster's channels and workers, and the names of the nodes that did not answer.
    pub async fn report(self: &Arc<Self>) -> (Report, Vec<String>) {
        let (reports, unreachable) = self.ask_all(&Question::Report).await;
        (reports.into_iter().fold(Report::default(), Report::merge), unreachable)
    }

    /// Returns whether it was live, and the names of the nodes that did not answer.
    pub async fn close_channel(self: &Arc<Self>, channel: Name, id: Option<Name>) -> (bool, Vec<String>) {
        let (closed, unreachable) = self.ask_all(&Question::Close { channel, id }).await;
        (closed.contains(&true), unreachable)
    }

    /// Returns whether this node has no other publisher on that channel now.
    pub(super) fn make_way_for(&self, newcomer: &Publication) -> bool {
        // Of two that are both waiting, the earlier goes first.
        let is_rival = |(stream, channel): &(&Publication, &Channel)| {
            stream.channel == newcomer.channel && (channel.view.is_some() || *stream < newcomer)
        };
        self.state.lock().channels.iter().filter(is_rival).all(|(_, channel)| channel.make_way())
    }

    pub(super) async fn ask<T: DeserializeOwned>(self: &Arc<Self>, to: Instance, question: &Question) -> Option<T> {
        serde_json::from_value(self.node.peers.ask(to, question).await.ok()?).ok()
    }

    pub(super) async fn ask_all<T: DeserializeOwned>(self: &Arc<Self>, question: &Question) -> (Vec<T>, Vec<String>) {
        let (answers, unreachable) = self.node.peers.ask_all(question).await.into_parts();
        (answers.into_iter().filter_map(|(_, answer)| serde_json::from_value(answer).ok()).collect(), unreachable)
    }

    fn renew(&self, stream: &Publication, fence: Fence, job: &Publication, report: &jobs::Report) -> Verdict {
        let mut state = self.state.lock();
        let placement = state.placements.get_mut(stream);
        let verdict = placement.map_or(Verdict::Fenced, |placement| placement.renew(fence, report, Instant::now()));
        if let (Verdict::Accepted, Some(channel)) = (verdict, state.channels.get(stream)) {
            report.outputs.iter().for_each(|output| channel.tell(ChannelEvent::Available(job.clone(), output.clone())));
            report.exit.iter().for_each(|_| channel.tell(ChannelEvent::Reconcile));
        }
        verdict
    }
}

impl Coordinator {
    pub(crate) fn local_report(&self) -> Report {
        let node = self.node.cluster.me().id;
        let mut report = Report::default();
        let state = self.state.lock();
        report.channels.extend(state.channels.values().filter_map(|channel| channel.view.clone()));
        for (number, origin) in &state.servers {
            let id = worker_id(self.node.instance, *number);
            let channels = report.channels.iter().filter(|channel| channel.server == id).count();
            let kind = origin.ingest.name().into();
            let host = origin.host.clone();
            report.servers.push(ServerView {
                id,
                node: node.clone(),
                kind,
                host,
                port: origin.port,
                tls: origin.is_tls,
                channels,
            });
        }
        for (stream, placement) in &state.placements {
            let view = state.channels.get(stream).and_then(|channel| channel.view.as_ref());
            report.jobs.extend(view.zip(placement.waiting_reason()).map(|(view, reason)| JobView {
                id: format!("{}/{}", view.id, view.stream_id),
                channel: view.id.clone(),
                encoder: String::new(),
                stopping: false,
                reason: Some(reason.into()),
                ..JobView::default()
            }));
        }
        for (number, encoder) in state.encoders.iter().filter(|(_, encoder)| encoder.tell.is_some()) {
            let id = worker_id(self.node.instance, *number);
            let capacity = Some(encoder.capacity).filter(|capacity| *capacity > 0);
            let running = encoder.jobs.iter().filter(|(_, assigned_job)| assigned_job.lease.is_running());
            report.jobs.extend(running.map(|(job, assigned_job)| JobView {
                id: job.to_string(),
                channel: job.channel.to_string(),
                encoder: id.clone(),
                stopping: assigned_job.lease.is_stopping(),
                ..JobView::default()
            }));
            report.encoders.push(EncoderView {
                id,
                node: node.clone(),
                address: encoder.address.clone(),
                capacity,
                load: encoder.load(),
            });
        }
        report
    }
}
