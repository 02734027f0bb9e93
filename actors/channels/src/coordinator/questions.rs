//! What coordinators ask each other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use weir_cluster::Table;
use weir_core::{
    http::Problem,
    outbox::Event,
    peers::Question,
    publish_job::{self, Begin, Order, Verdict},
};
use weir_protocol::{
    control::{Name, Publication},
    jobs::WorkerId,
};

use super::{
    claim::{Claim, ClaimOf, MakeWay},
    report::{EncoderView, Report, ServerView},
    state::{Channel, ChannelEvent, Coordinator},
};

/// Without an id, it closes whatever is live. The answer is whether anything was.
#[derive(Serialize, Deserialize)]
struct CloseChannel {
    channel: Name,
    id: Option<Name>,
}

impl Question for CloseChannel {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "close-channel";
    type Answer = bool;
}

#[derive(Serialize, Deserialize)]
struct ListChannels;

impl Question for ListChannels {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "list-channels";
    type Answer = Report;
}

impl Channel {
    fn make_way(&self) -> bool {
        if self.is_silent {
            self.tell(ChannelEvent::Replaced);
        }
        self.is_silent
    }
}

impl Coordinator {
    pub(super) fn answer_questions(self: &Arc<Self>) {
        let peers = &self.node.peers;
        peers.answer(self, async |this, MakeWay(stream)| {
            Ok(this.state.lock().channels.get(&stream).is_none_or(Channel::make_way))
        });
        peers.answer(self, async |this, ClaimOf(channel)| {
            let claim = this.node.cluster.entry::<Claim>(Table::Channels, channel.as_str()).await;
            let claim = claim.map_err(|_| Problem::missing("channel", &["Redis".into()]))?;
            // A node's key stays in its site.
            Ok(claim.map(|claim| Claim { contact: None, ..claim }))
        });
        peers.answer(self, async |this, close| Ok(this.close_own(&close)));
        peers.answer(self, async |this, ListChannels| Ok(this.local_report()));
        peers.answer(self, async |this, begin| Ok(this.begin_run(begin)));
        peers.answer(self, async |this, report| Ok(this.take_report(&report)));
    }

    /// The channels and workers of one site or of all, and the names of the nodes that did not answer.
    pub async fn report(&self, site: Option<&str>) -> (Report, Vec<String>) {
        let (reports, unreachable) =
            self.node.peers.ask_those(|node| node.is_in(site), &ListChannels).await.into_parts();
        (reports.into_iter().map(|(_, report)| report).fold(Report::default(), Report::merge), unreachable)
    }

    /// Returns whether it was live, and the names of the nodes that did not answer.
    pub async fn close_channel(&self, channel: Name, id: Option<Name>) -> (bool, Vec<String>) {
        let (answers, unreachable) = self.node.peers.ask_all(&CloseChannel { channel, id }).await.into_parts();
        (answers.into_iter().any(|(_, was_live)| was_live), unreachable)
    }

    /// Returns whether this node has no other publisher on that channel now.
    pub(super) fn make_way_for(&self, newcomer: &Publication) -> bool {
        // Of two that are both waiting, the earlier goes first.
        let is_rival = |(stream, channel): &(&Publication, &Channel)| {
            stream.channel == newcomer.channel && (channel.view.is_some() || *stream < newcomer)
        };
        self.state.lock().channels.iter().filter(is_rival).all(|(_, channel)| channel.make_way())
    }

    fn begin_run(&self, begin: Begin) -> Option<Order> {
        let mut state = self.state.lock();
        let job = state.jobs.get_mut(&begin.publish).filter(|job| job.ending.is_none())?;
        if job.run.is_some_and(|earlier| earlier.encoder != begin.encoder) {
            self.metrics.jobs_moved.inc();
            tracing::info!(stream = %begin.publish, "a job moved to another encoder");
        }
        let (order, given_up) = job.begin(begin);
        if let Some(given_up) = given_up {
            self.outbox.emit(&given_up, Event::Closed);
        }
        Some(order)
    }

    /// The events are raised under the lock, so that none can follow the publish's end.
    fn take_report(&self, report: &publish_job::Report) -> Verdict {
        let mut state = self.state.lock();
        let Some(job) = state.jobs.get_mut(&report.publish) else { return Verdict::Fenced };
        let verdict = job.take_report(report);
        for output in report.outputs.iter().filter(|_| verdict != Verdict::Fenced) {
            self.outbox.emit(&job.order.stream, Event::Available(output.clone()));
        }
        verdict
    }

    fn close_own(&self, CloseChannel { channel: name, id }: &CloseChannel) -> bool {
        let mut was_live = false;
        for (stream, channel) in &self.state.lock().channels {
            let is_shown = |id: &Name| channel.view.as_ref().is_some_and(|(view, _)| view.stream_id == id.as_str());
            if stream.channel == *name && id.as_ref().is_none_or(|id| *id == stream.id || is_shown(id)) {
                channel.tell(ChannelEvent::Close);
                was_live = true;
            }
        }
        was_live
    }

    pub(super) fn local_report(&self) -> Report {
        let node = self.node.cluster.me().id;
        let encoders = self.node.encoders.list().into_iter().map(|encoder| EncoderView {
            id: encoder.id.to_string(),
            node: node.clone(),
            address: encoder.address,
            capacity: encoder.capacity,
            load: encoder.load,
        });
        let state = self.state.lock();
        let channels: Vec<_> =
            state.channels.values().filter_map(|channel| Some(channel.view.as_ref()?.0.clone())).collect();
        let servers = state.servers.iter().map(|(number, origin)| {
            let id = WorkerId { node: self.node.instance, number: *number }.to_string();
            ServerView {
                channels: channels.iter().filter(|channel| channel.server == id).count(),
                id,
                node: node.clone(),
                kind: origin.ingest.name().into(),
                host: origin.host.clone(),
                port: origin.port,
                tls: origin.is_tls,
            }
        });
        Report { servers: servers.collect(), encoders: encoders.collect(), channels }
    }
}
