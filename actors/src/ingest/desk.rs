//! The streaming server's actor. It puts publishers' requests to the coordinator, and carries out its orders.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use actix::prelude::*;
use subtle::ConstantTimeEq;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout,
};
use weir_protocol::control::{Kill, Message, Name, Publication};

use crate::{
    coordinator::Origin,
    task::{self, Alive},
    uplink::{Heard, Uplink},
};

/// Longer than a key verification and the search for an encoder together.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
const NO_COORDINATOR: &str = "the coordinator cannot be reached";

#[derive(Clone)]
pub struct Desk(Addr<Clerk>);

/// The coordinator's consent to one publish. Dropping it ends that.
pub(super) struct Admission {
    pub stream: Publication,
    /// Closed without an order when the coordinator is lost.
    pub killed: oneshot::Receiver<Kill>,
    /// Set once the channel's stream can be watched.
    pub on_air: watch::Sender<bool>,
    desk: Addr<Clerk>,
}

/// What a key is good for at the moment.
pub(super) enum Keyed {
    /// It is that of a publish. The watch closes when that ends.
    Publish(watch::Receiver<bool>),
    Wrong,
    NotLive,
}

impl Desk {
    /// Runs on this thread, for as long as the process does.
    pub fn open(uplink: Uplink, origin: Origin) -> Self {
        let clerk = Clerk { link: None, requests: 0, entries: BTreeMap::new(), _alive: Alive::new() }.start();
        let listener = clerk.clone().recipient();
        task::spawn(async move { uplink.keep(Some(origin), listener).await });
        Self(clerk)
    }

    /// The error is the reason to give the publisher.
    pub(super) async fn admit(&self, channel: Name, key: Name, address: IpAddr) -> Result<Admission, String> {
        let (reply, answer) = oneshot::channel();
        self.0.do_send(Errand::Ask { channel, key, address, reply });
        timeout(ANSWER_TIMEOUT, answer).await.ok().and_then(Result::ok).unwrap_or_else(|| Err(NO_COORDINATOR.into()))
    }

    pub(super) async fn look_up(&self, channel: Name, key: Name) -> Keyed {
        let (reply, answer) = oneshot::channel();
        self.0.do_send(Errand::LookUp { channel, key, reply });
        answer.await.unwrap_or(Keyed::NotLive)
    }
}

impl Admission {
    pub fn report_silence(&self, is_silent: bool) {
        self.desk.do_send(Errand::Say(Message::Activity { stream: self.stream.clone(), is_silent }));
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.desk.do_send(Errand::Say(Message::End(self.stream.clone())));
    }
}

type Reply = oneshot::Sender<Result<Admission, String>>;

#[derive(actix::Message)]
#[rtype(result = "()")]
enum Errand {
    Ask { channel: Name, key: Name, address: IpAddr, reply: Reply },
    LookUp { channel: Name, key: Name, reply: oneshot::Sender<Keyed> },
    Say(Message),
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

struct Clerk {
    link: Option<mpsc::Sender<Message>>,
    requests: u64,
    /// By request.
    entries: BTreeMap<String, Entry>,
    _alive: Alive,
}

impl Actor for Clerk {
    type Context = Context<Self>;
}

impl Clerk {
    fn say(&self, message: Message) -> bool {
        self.link.as_ref().is_some_and(|link| link.try_send(message).is_ok())
    }

    fn accept(&mut self, request: String, stream: Publication, desk: Addr<Self>) {
        let Some(Entry { channel, key, on_air: watched, stage: Stage::Asked(reply, on_air) }) =
            self.take_asked(&request).filter(|entry| entry.channel == stream.channel)
        else {
            self.say(Message::End(stream));
            return;
        };
        let (kill, killed) = oneshot::channel();
        self.entries
            .insert(request, Entry { channel, key, on_air: watched, stage: Stage::Live(stream.id.clone(), kill) });
        // If the publisher is gone, dropping its admission reports that.
        drop(reply.send(Ok(Admission { stream, killed, on_air, desk })));
    }

    fn take_asked(&mut self, request: &str) -> Option<Entry> {
        self.entries.get(request).filter(|entry| matches!(entry.stage, Stage::Asked(..)))?;
        self.entries.remove(request)
    }
}

impl Handler<Errand> for Clerk {
    type Result = ();

    fn handle(&mut self, errand: Errand, _: &mut Context<Self>) {
        self.entries.retain(|_, entry| match &entry.stage {
            Stage::Asked(reply, _) => !reply.is_closed(),
            Stage::Live(_, kill) => !kill.is_closed(),
        });
        match errand {
            Errand::Ask { channel, key, address, reply } => {
                self.requests += 1;
                let request = self.requests.to_string();
                let (on_air, watched) = watch::channel(false);
                if self.say(Message::PublishRequest {
                    request: request.clone(),
                    channel: channel.clone(),
                    key: key.clone(),
                    address: address.to_string(),
                }) {
                    self.entries
                        .insert(request, Entry { channel, key, on_air: watched, stage: Stage::Asked(reply, on_air) });
                }
            }
            Errand::LookUp { channel, key, reply } => {
                let of_channel = || self.entries.values().filter(|entry| entry.channel == channel);
                let matching =
                    of_channel().filter(|entry| entry.key.as_str().as_bytes().ct_eq(key.as_str().as_bytes()).into());
                drop(reply.send(match matching.max_by_key(|entry| matches!(entry.stage, Stage::Live(..))) {
                    Some(entry) => Keyed::Publish(entry.on_air.clone()),
                    None if of_channel().any(|entry| matches!(entry.stage, Stage::Live(..))) => Keyed::Wrong,
                    None => Keyed::NotLive,
                }));
            }
            Errand::Say(message) => _ = self.say(message),
        }
    }
}

impl Handler<Heard> for Clerk {
    type Result = ();

    fn handle(&mut self, heard: Heard, ctx: &mut Context<Self>) {
        match heard {
            Heard::Up(link) => self.link = Some(link),
            Heard::Down => (self.link, self.entries) = Default::default(),
            Heard::Said(Message::Accept { request, stream }) => self.accept(request, stream, ctx.address()),
            Heard::Said(Message::Deny { request, reason, .. }) => {
                if let Some(Entry { stage: Stage::Asked(reply, _), .. }) = self.take_asked(&request) {
                    drop(reply.send(Err(if reason.is_empty() { "the publish was denied".into() } else { reason })));
                }
            }
            Heard::Said(Message::Kill(order)) => {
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
            Heard::Said(_) => {}
        }
    }
}
