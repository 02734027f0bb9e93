//! One attempt of a relay: find a parent, then copy its items into the feed.

use std::{mem, pin::pin, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};
use weir_media::{Stamp, Stamper, timed::TimedInsert};
use weir_protocol::{
    Epoch, Instance, Keepalive, Payload, Position, StreamId,
    auth::NodePass,
    fragments::{Accepted, Edge, Message, Pull, RelayRequest, Reply},
    ownership::Route,
    websocket::close_code,
};

use super::{
    border::Border,
    client::{ClientError, FragmentClient},
    predecessor::longest_tail,
};
use crate::{
    clock,
    context::NodeContext,
    feed::{Producer, Tail, WriteError},
    socket::SocketError,
};

pub(super) const NODE_TIMEOUT: Duration = Duration::from_secs(2);
const PREDECESSOR_TIMEOUT: Duration = Duration::from_millis(150);
const UPSTREAM_TIMEOUT: Duration = Duration::from_secs(5);
const UPSTREAM_TOKEN_SECONDS: u64 = 3600;
/// Requests of the viewers behind a link go up it no more often than this.
const KEYFRAME_INTERVAL: Duration = Duration::from_millis(100);
/// The largest relayed frame, with the description of its tracks.
const MAX_FRAME_BYTES: usize = 2 * weir_media::MAX_UNIT_BYTES;
/// More than a source puts on one item.
const MAX_INSERTS: usize = 512;
/// Even with a fan-out of two, this is deeper than any cluster.
const MAX_DEPTH: usize = 64;

#[derive(Debug, thiserror::Error)]
pub(super) enum LinkError {
    #[error("node {0} is not a member of the cluster")]
    UnknownNode(Instance),
    #[error("the other end did not answer the request")]
    NoAnswer,
    #[error("the relay tree has a loop or is too deep")]
    Loop,
    #[error("another node of this site fetches the stream")]
    NotRoot,
    #[error("the stream has a newer source")]
    Moved,
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error(transparent)]
    Write(#[from] WriteError),
}

impl LinkError {
    /// Whether it is part of every takeover or deploy, and so is not logged.
    pub fn is_routine(&self) -> bool {
        use close_code::{RESTARTING, TRY_AGAIN};
        matches!(
            self,
            Self::Moved
                | Self::NotRoot
                | Self::Write(WriteError::Revoked)
                | Self::Client(ClientError::Socket(SocketError::Closed(Some(RESTARTING | TRY_AGAIN))))
        )
    }
}

pub(crate) enum LinkEvent {
    /// With the path from the source down to the other end. Sent again when that changes.
    Up(Vec<Instance>),
    Down,
    Ended,
    /// The stream has this newer source.
    Source(Epoch),
    /// Another node knows that the last source got this far.
    Tail(Box<Tail>),
}

pub(crate) struct Link {
    pub node: Arc<NodeContext>,
    pub id: StreamId,
    pub route: Route,
    pub border: Border,
    pub waiting_edges: Arc<Mutex<Vec<Instance>>>,
    pub producer: Producer,
    pub on_event: Box<dyn Fn(LinkEvent) + Send>,
}

impl Link {
    pub fn report(&self, event: LinkEvent) {
        (self.on_event)(event);
    }

    /// Returns `Ok` when the other end says that the stream is over.
    pub(super) async fn run(&self, was_up: &mut bool) -> Result<(), LinkError> {
        let opened = match self.route {
            Route::Follow(epoch) if self.node.sites.of(epoch.node).is_some() => {
                return self.import(epoch, was_up).await;
            }
            Route::Handover { from, epoch } if self.node.sites.of(from).is_some() => {
                self.take_over_abroad(from, epoch).await?
            }
            Route::Follow(epoch) => self.descend(epoch.node, epoch, false).await?,
            Route::Handover { from, epoch } => self.take_over(from, epoch).await?,
            Route::Upstream => self.ask_upstream().await?,
        };
        self.copy(opened, was_up).await
    }

    pub(super) async fn copy(
        &self,
        (mut client, accepted): (FragmentClient, Accepted),
        was_up: &mut bool,
    ) -> Result<(), LinkError> {
        client.socket.charge_to(&self.node.storage.budget);
        self.producer.promise_backlog(accepted.backlog.unwrap_or(0));
        self.report_path(accepted.path)?;
        self.node.metrics.relay_links.inc();
        *was_up = true;
        let mut is_replaying = true;
        let mut keyframe_due = Instant::now();
        let mut stamper = None;
        let mut inserts = Vec::new();
        loop {
            let keyframe_wanted = async {
                if Instant::now() < keyframe_due {
                    sleep_until(keyframe_due).await;
                }
                self.producer.keyframe_wanted().await;
            };
            let reply = tokio::select! {
                biased;
                () = keyframe_wanted => {
                    client.socket.send_text(Message::Keyframe);
                    keyframe_due = Instant::now() + KEYFRAME_INTERVAL;
                    continue;
                }
                reply = client.receive() => reply?,
            };
            let stamp = client.stamp();
            let mut write = |position, stamp, payload| self.write(position, stamp, payload, mem::take(&mut inserts));
            match reply {
                Reply::Rtp(batch, position) => write(position, stamp, Payload::Rtp(batch))?,
                Reply::Frame(sample, position) => write(position, stamp, Payload::Frame(sample))?,
                Reply::Fragment(fragment, Some(position)) => write(position, stamp, Payload::Fragment(fragment))?,
                // A server without positions starts every connection with its buffer, which this node may have.
                Reply::Fragment(fragment, None) if is_replaying && self.producer.holds(&fragment) => {}
                Reply::Fragment(fragment, None) => {
                    is_replaying = false;
                    let first = || Position::first(Epoch::mint(self.node.instance, clock::now().unix_micros, None));
                    let stamp =
                        stamper.get_or_insert_with(|| self.stamper()).fragment(&fragment.data, fragment.duration);
                    write(
                        self.producer.newest().map_or_else(first, Position::next),
                        stamp,
                        Payload::Fragment(fragment),
                    )?;
                }
                Reply::Insert(insert) if inserts.len() < MAX_INSERTS => inserts.push(insert),
                Reply::Terms(epoch, terms) => self.producer.set_terms(epoch, terms),
                Reply::Path(path) => self.report_path(path)?,
                Reply::Source(epoch) => return Err(self.moved(epoch)),
                Reply::Ended => return Ok(()),
                Reply::Refused(fault) => return Err(ClientError::Refused(fault).into()),
                Reply::Accepted(_) | Reply::Redirect(_) | Reply::Note(_) | Reply::Insert(_) => {}
            }
        }
    }

    /// Asks the last source's node for its buffer, or else the node that got the most of it.
    async fn take_over(&self, from: Instance, epoch: Epoch) -> Result<(FragmentClient, Accepted), LinkError> {
        let mut direct = pin!(self.descend(from, epoch, true));
        let first = timeout(PREDECESSOR_TIMEOUT, &mut direct).await;
        let has_items = |accepted: &Accepted| accepted.backlog != Some(0) || self.producer.newest().is_some();
        let is_slow = match first {
            Ok(Ok(opened)) if has_items(&opened.1) => return Ok(opened),
            first => first.is_err(),
        };
        let longest = longest_tail(&self.node, &self.id).await;
        let holder = longest.as_ref().map(|(holder, _)| *holder);
        longest.into_iter().for_each(|(_, tail)| self.report(LinkEvent::Tail(tail.into())));
        match holder.filter(|holder| *holder != from) {
            Some(holder) => self.descend(holder, epoch, true).await,
            None if is_slow => direct.await,
            None => Err(LinkError::NoAnswer),
        }
    }

    /// Asks `parent`, and then whichever node that passes the request on to.
    pub(super) async fn descend(
        &self,
        mut parent: Instance,
        epoch: Epoch,
        handover: bool,
    ) -> Result<(FragmentClient, Accepted), LinkError> {
        let relay = Some(RelayRequest { node: self.node.instance, epoch, handover });
        for _ in 0..MAX_DEPTH {
            let member = self.node.peers.member(parent).ok_or(LinkError::UnknownNode(parent))?;
            let pass = NodePass::sign(&member.key, clock::unix_seconds());
            let pull = Pull { relay, ..Pull::new(self.id.clone(), String::new()) };
            match self.request(&member.url, pass.as_deref(), pull, NODE_TIMEOUT).await? {
                (mut client, Reply::Accepted(accepted)) => {
                    client.socket.set_keepalive(Keepalive::RELAY_CHILD);
                    return Ok((client, accepted));
                }
                (_, Reply::Redirect(child)) => parent = child,
                (_, Reply::Source(epoch)) => return Err(self.moved(epoch)),
                _ => return Err(LinkError::NoAnswer),
            }
        }
        Err(LinkError::Loop)
    }

    async fn ask_upstream(&self) -> Result<(FragmentClient, Accepted), LinkError> {
        let token = self.node.keys.load().sign_as_edge(&self.id, clock::unix_seconds() + UPSTREAM_TOKEN_SECONDS);
        let edge = Edge::new(self.node.instance, mem::take(&mut *self.waiting_edges.lock()));
        let pull = Pull { edge: Some(edge), ..Pull::new(self.id.clone(), token.unwrap_or_default()) };
        let ask = async |url: &str| match self.request(url, None, pull.clone(), UPSTREAM_TIMEOUT).await? {
            // An upstream's nodes are not this cluster's, so they have no place in its paths.
            (client, Reply::Accepted(accepted)) => Ok((client, Accepted { path: Vec::new(), ..accepted })),
            _ => Err(LinkError::NoAnswer),
        };
        self.border.first_that_answers(&self.node.settings.relay_upstream.0, ask).await
    }

    pub(super) async fn request(
        &self,
        url: &str,
        pass: Option<&str>,
        pull: Pull,
        limit: Duration,
    ) -> Result<(FragmentClient, Reply), LinkError> {
        let mut client =
            FragmentClient::connect(url, pass, self.node.settings.fragments_max_size.0.max(MAX_FRAME_BYTES), limit)
                .await?;
        let request = Message::Pull(Pull { after: self.producer.resume_point(), ..pull });
        let reply = timeout(limit, client.request(&request)).await.map_err(|_| LinkError::NoAnswer)??;
        Ok((client, reply))
    }

    /// Two subtrees that heal at once can adopt each other. Each then finds itself in its own path.
    fn report_path(&self, path: Vec<Instance>) -> Result<(), LinkError> {
        if path.contains(&self.node.instance) || path.len() > MAX_DEPTH {
            return Err(LinkError::Loop);
        }
        self.report(LinkEvent::Up(path));
        Ok(())
    }

    pub(super) fn moved(&self, epoch: Epoch) -> LinkError {
        self.report(LinkEvent::Source(epoch));
        LinkError::Moved
    }

    fn stamper(&self) -> Box<Stamper> {
        let target = self.node.settings.hls_target_micros();
        Stamper::new(target, clock::unix_millis(), self.producer.tail(target).map(|tail| tail.previous)).into()
    }

    fn write(
        &self,
        position: Position,
        stamp: Stamp,
        payload: Payload,
        inserts: Vec<TimedInsert>,
    ) -> Result<(), WriteError> {
        self.border.count(payload.data().len());
        let missed = self.producer.newest().map_or(0, |newest| position.gap_since(newest));
        self.node.metrics.relay_missed.inc_by(missed);
        self.node.metrics.received_from_relays.inc_by(payload.data().len() as u64);
        self.producer.write_with(position, stamp, payload, inserts)
    }
}
