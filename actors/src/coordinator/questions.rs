//! What coordinators ask each other. A node asks itself in the same way.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use weir_protocol::{
    Instance,
    control::{Job, Name, Publication},
};

use super::{Channel, Report, assignment::Assigned, channel::News};
use crate::Node;

const TRIES: usize = 8;
const TRY_AGAIN_AFTER: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
#[serde(tag = "coordinate", rename_all = "snake_case")]
pub enum Question {
    Encoders,
    Take {
        encoder: Assigned,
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
        news: News,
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

impl Channel {
    fn make_way(&self) -> bool {
        if self.is_silent {
            self.tell(News::Replaced);
        }
        self.is_silent
    }
}

impl Node {
    pub fn answer_coordinator(self: &Arc<Self>, question: &Question) -> Value {
        let state = || self.coordinator.state.lock();
        match question {
            Question::Encoders => json!(self.offer_encoders()),
            Question::Take { encoder, job, owner } => json!(self.take_job(*encoder, job, owner.clone())),
            Question::Withdraw { job } => json!(self.withdraw_job(job)),
            Question::Stop { job, grace_seconds } => json!(self.stop_jobs(*grace_seconds, |found, _| found == job)),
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
                    state().channels.iter().filter(is_meant).map(|(_, channel)| channel.tell(News::Close)).count() > 0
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
        self.coordinator.state.lock().channels.iter().filter(is_rival).all(|(_, channel)| channel.make_way())
    }

    pub(super) async fn ask<T: DeserializeOwned>(self: &Arc<Self>, to: Instance, question: &Question) -> Option<T> {
        let answer = match to == self.instance {
            true => self.answer_coordinator(question),
            false => self.cluster.ask(vec![self.cluster.member(to)?], json!(question)).await.answered.pop()?,
        };
        serde_json::from_value(answer).ok()
    }

    /// Asks again while the node is there and does not answer.
    pub(super) async fn insist(self: &Arc<Self>, to: Instance, question: &Question) -> Option<bool> {
        for _ in 0..TRIES {
            match self.ask(to, question).await {
                None if !self.is_gone(to) => tokio::time::sleep(TRY_AGAIN_AFTER).await,
                answer => return answer,
            }
        }
        None
    }

    pub(super) async fn ask_all<T: DeserializeOwned>(self: &Arc<Self>, question: &Question) -> (Vec<T>, Vec<String>) {
        let answers = self.cluster.ask(self.cluster.peers(), json!(question)).await;
        let all = answers.answered.into_iter().chain([self.answer_coordinator(question)]);
        (
            all.filter_map(|answer| serde_json::from_value(answer).ok()).collect(),
            answers.unreachable.into_iter().map(|node| node.id).collect(),
        )
    }

    pub(super) fn tell_owner(self: &Arc<Self>, (owner, stream): (Instance, Publication), news: News) {
        self.coordinate(async move |node| _ = node.insist(owner, &Question::Tell { stream, news }).await);
    }
}
