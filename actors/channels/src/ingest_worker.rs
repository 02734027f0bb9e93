//! The streaming server's actor. It puts publishers' requests to the coordinator, and carries out its answers.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use actix::prelude::*;
use async_trait::async_trait;
use subtle::ConstantTimeEq;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout,
};
use weir_protocol::{
    control::{Kill, Message, Name, Publication},
    rules::Terms,
};

use weir_core::{
    channel::{ChannelClient, ChannelLease, ControlEvent, KeyCheck, OnAir, Origin},
    task::{self, Alive},
};

use crate::uplink::Uplink;

/// Longer than a key verification and the search for an encoder together.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
const NO_COORDINATOR: &str = "the coordinator cannot be reached";

pub(crate) struct IngestClient(Addr<IngestWorker>);

impl IngestClient {
    /// The worker runs on this thread, for as long as the process does.
    pub fn start(uplink: Uplink, origin: Origin) -> Self {
        let worker = IngestWorker { link: None, requests: 0, entries: BTreeMap::new(), _alive: Alive::new() }.start();
        let listener = worker.clone().recipient();
        task::spawn(async move { uplink.keep_linked(Some(origin), listener).await });
        Self(worker)
    }
}

#[async_trait(?Send)]
impl ChannelClient for IngestClient {
    async fn admit(&self, channel: Name, key: Name, address: IpAddr) -> Result<ChannelLease, String> {
        let (reply, answer) = oneshot::channel();
        self.0.do_send(Request::Admit { channel, key, address, reply });
        timeout(ANSWER_TIMEOUT, answer).await.ok().and_then(Result::ok).unwrap_or_else(|| Err(NO_COORDINATOR.into()))
    }

    async fn check_key(&self, channel: Name, key: Name) -> KeyCheck<OnAir> {
        let (reply, answer) = oneshot::channel();
        self.0.do_send(Request::CheckKey { channel, key, reply });
        answer.await.unwrap_or(KeyCheck::NotLive)
    }
}

/// Tells the coordinator how a publish is doing, and of its end when it is dropped.
struct Reporter {
    stream: Publication,
    worker: Addr<IngestWorker>,
}

impl Reporter {
    fn report(&self, message: Message) {
        self.worker.do_send(Request::Send(message));
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        self.report(Message::End(self.stream.clone()));
    }
}

type Reply = oneshot::Sender<Result<ChannelLease, String>>;

#[derive(actix::Message)]
#[rtype(result = "()")]
enum Request {
    Admit { channel: Name, key: Name, address: IpAddr, reply: Reply },
    CheckKey { channel: Name, key: Name, reply: oneshot::Sender<KeyCheck<OnAir>> },
    Send(Message),
}

enum Stage {
    Asked(Reply, watch::Sender<bool>),
    Live(Name, oneshot::Sender<Kill>),
}

struct Entry {
    channel: Name,
    key: Name,
    on_air: watch::Receiver<bool>,
    stage: Stage,
}

struct IngestWorker {
    link: Option<mpsc::Sender<Message>>,
    requests: u64,
    /// By request.
    entries: BTreeMap<String, Entry>,
    _alive: Alive,
}

impl Actor for IngestWorker {
    type Context = Context<Self>;
}

impl IngestWorker {
    fn send(&self, message: Message) -> bool {
        self.link.as_ref().is_some_and(|link| link.try_send(message).is_ok())
    }

    fn accept(&mut self, request: String, stream: Publication, terms: Terms, worker: Addr<Self>) {
        let Some(Entry { key, on_air: watched, stage: Stage::Asked(reply, on_air), .. }) = self.take_asked(&request)
        else {
            self.send(Message::End(stream));
            return;
        };
        // The application may have named another channel than was asked for.
        let channel = stream.channel.clone();
        let (kill, killed) = oneshot::channel();
        self.entries
            .insert(request, Entry { channel, key, on_air: watched, stage: Stage::Live(stream.id.clone(), kill) });
        let reporter = Reporter { stream, worker };
        let publish = reporter.stream.clone();
        let report = Box::new(move |message| reporter.report(message));
        // If the publisher is gone, dropping its lease reports that.
        drop(reply.send(Ok(ChannelLease { publish, terms, killed, on_air, report })));
    }

    fn take_asked(&mut self, request: &str) -> Option<Entry> {
        self.entries.get(request).filter(|entry| matches!(entry.stage, Stage::Asked(..)))?;
        self.entries.remove(request)
    }
}

impl Handler<Request> for IngestWorker {
    type Result = ();

    fn handle(&mut self, request: Request, _: &mut Context<Self>) {
        self.entries.retain(|_, entry| match &entry.stage {
            Stage::Asked(reply, _) => !reply.is_closed(),
            Stage::Live(_, kill) => !kill.is_closed(),
        });
        match request {
            Request::Admit { channel, key, address, reply } => {
                self.requests += 1;
                let request = self.requests.to_string();
                let (on_air, watched) = watch::channel(false);
                if self.send(Message::PublishRequest {
                    request: request.clone(),
                    channel: channel.clone(),
                    key: key.clone(),
                    address: address.to_string(),
                }) {
                    self.entries
                        .insert(request, Entry { channel, key, on_air: watched, stage: Stage::Asked(reply, on_air) });
                }
            }
            Request::CheckKey { channel, key, reply } => {
                let of_channel = || self.entries.values().filter(|entry| entry.channel == channel);
                let matching =
                    of_channel().filter(|entry| entry.key.as_str().as_bytes().ct_eq(key.as_str().as_bytes()).into());
                drop(reply.send(match matching.max_by_key(|entry| matches!(entry.stage, Stage::Live(..))) {
                    Some(entry) => KeyCheck::Valid(entry.on_air.clone()),
                    None if of_channel().any(|entry| matches!(entry.stage, Stage::Live(..))) => KeyCheck::Wrong,
                    None => KeyCheck::NotLive,
                }));
            }
            Request::Send(message) => _ = self.send(message),
        }
    }
}

impl Handler<ControlEvent> for IngestWorker {
    type Result = ();

    fn handle(&mut self, event: ControlEvent, ctx: &mut Context<Self>) {
        match event {
            ControlEvent::Up(link) => self.link = Some(link),
            ControlEvent::Down => {
                self.link = None;
                self.entries.clear();
            }
            ControlEvent::Received(Message::Accept { request, stream, terms }) => {
                self.accept(request, stream, terms, ctx.address())
            }
            ControlEvent::Received(Message::Deny { request, reason, .. }) => {
                if let Some(Entry { stage: Stage::Asked(reply, _), .. }) = self.take_asked(&request) {
                    drop(reply.send(Err(if reason.is_empty() { "the publish was denied".into() } else { reason })));
                }
            }
            ControlEvent::Received(Message::Kill(order)) => {
                let is_meant = |_: &String, entry: &mut Entry| {
                    entry.channel == order.channel
                        && matches!(&entry.stage, Stage::Live(id, _) if order.id.as_ref().is_none_or(|meant| meant == id))
                };
                for (_, entry) in self.entries.extract_if(.., is_meant) {
                    if let Stage::Live(_, kill) = entry.stage {
                        drop(kill.send(order.clone()));
                    }
                }
            }
            ControlEvent::Received(_) => {}
        }
    }
}
