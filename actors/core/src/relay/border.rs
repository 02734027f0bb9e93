//! How a stream comes from outside the cluster. From another site, one node fetches it, as the root of the tree at home.

use std::{
    cell::{Cell, RefCell},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use weir_cluster::BorderClaim;
use weir_protocol::{
    Epoch, Instance, Keepalive,
    fragments::{Accepted, Pull, RelayRequest, Reply},
};

use super::{
    client::{ClientError, FragmentClient},
    link::{Link, LinkError, LinkEvent, NODE_TIMEOUT},
    predecessor::{TailOf, longest_tail},
};
use crate::{
    sites::{Contest, Crossing, Traffic},
    socket::SocketError,
};

type Opened = (FragmentClient, Accepted);

/// What a link remembers of servers outside the cluster.
#[derive(Default)]
pub(crate) struct Border {
    /// Which of their URLs is tried next.
    turn: Cell<usize>,
    /// The root whose tree has just gone silent. Asking it again would only cost a timeout.
    silent_root: Cell<Option<BorderClaim>>,
    /// Set while the link is one to another site.
    traffic: RefCell<Option<Arc<Traffic>>>,
}

/// Counts a stream as crossing until it is dropped.
struct Metered<'a>(&'a Border);

impl Border {
    pub(super) fn count(&self, bytes: usize) {
        if let Some(traffic) = &*self.traffic.borrow() {
            traffic.bytes.fetch_add(bytes as u64, Relaxed);
        }
    }

    fn meter(&self, traffic: Arc<Traffic>) -> Metered<'_> {
        traffic.streams.fetch_add(1, Relaxed);
        self.traffic.replace(Some(traffic));
        Metered(self)
    }

    /// The URL that answers is tried last when its link breaks, since its server may hang.
    pub(super) async fn first_that_answers(
        &self,
        urls: &[impl AsRef<str>],
        ask: impl AsyncFn(&str) -> Result<Opened, LinkError>,
    ) -> Result<Opened, LinkError> {
        let mut outcome = Err(LinkError::NoAnswer);
        for _ in urls {
            let turn = self.turn.replace(self.turn.get().wrapping_add(1));
            outcome = ask(urls[turn % urls.len()].as_ref()).await;
            if matches!(outcome, Ok(_) | Err(LinkError::Moved)) {
                break;
            }
        }
        outcome
    }
}

impl Drop for Metered<'_> {
    fn drop(&mut self) {
        if let Some(traffic) = self.0.traffic.take() {
            traffic.streams.fetch_sub(1, Relaxed);
        }
    }
}

impl Link {
    /// Relays a source of another site: from this site's root, or as that root.
    pub(super) async fn import(&self, epoch: Epoch, was_up: &mut bool) -> Result<(), LinkError> {
        let key = format!("stream/{}", self.id.as_str());
        let crossing = match Crossing::contest(&self.node, &key, self.border.silent_root.take()).await {
            Contest::Won(crossing) => crossing,
            Contest::Lost(root) => match self.descend(root.node, epoch, false).await {
                Ok(mut opened) => {
                    opened.0.socket.set_keepalive(Keepalive::RELAY_IMPORTER);
                    let ended = self.copy(opened, was_up).await;
                    let is_silent = matches!(ended, Err(LinkError::Client(ClientError::Socket(SocketError::Silent))));
                    self.border.silent_root.set(is_silent.then_some(root));
                    return ended;
                }
                Err(LinkError::Moved) => return Err(LinkError::Moved),
                Err(_) => match Crossing::contest(&self.node, &key, Some(root)).await {
                    Contest::Won(crossing) => crossing,
                    Contest::Lost(_) => return Err(LinkError::NotRoot),
                },
            },
        };
        let site = self.node.sites.of(epoch.node).ok_or(LinkError::UnknownNode(epoch.node))?;
        let fetching = async {
            let opened = self.cross(&site, RelayRequest { node: self.node.instance, epoch, handover: false }).await?;
            let _metered = self.border.meter(self.node.sites.traffic_from(&site));
            self.copy(opened, was_up).await
        };
        tokio::select! {
            biased;
            ended = fetching => ended,
            () = crossing.lost() => Err(LinkError::NotRoot),
        }
    }

    /// Learns how far the last source got. Its site is asked only for what a node that has the stream still lacks: a whole
    /// buffer would not cross in time, and a part of one would outrank what that site has recorded.
    pub(super) async fn take_over_abroad(&self, from: Instance, epoch: Epoch) -> Result<Opened, LinkError> {
        let site = self.node.sites.of(from).ok_or(LinkError::UnknownNode(from))?;
        let at_home = async {
            let (holder, tail) = longest_tail(&self.node, &self.id).await?;
            self.report(LinkEvent::Tail(tail.into()));
            Some(holder)
        };
        let abroad = async {
            if let Ok(Some(tail)) = self.node.peers.ask(from, &TailOf(self.id.clone())).await {
                self.report(LinkEvent::Tail(tail.into()));
            }
        };
        let rest = async {
            self.producer.newest()?;
            self.cross(&site, RelayRequest { node: self.node.instance, epoch, handover: true }).await.ok()
        };
        match tokio::join!(at_home, abroad, rest) {
            (_, _, Some(opened)) if opened.1.backlog != Some(0) => Ok(opened),
            (Some(holder), ..) => self.descend(holder, epoch, true).await,
            _ => Err(LinkError::NoAnswer),
        }
    }

    async fn cross(&self, site: &str, request: RelayRequest) -> Result<Opened, LinkError> {
        let mut urls = self.node.sites.urls(site);
        // Streams are spread over a site's doors.
        let first = (request.epoch.micros as usize).checked_rem(urls.len()).unwrap_or(0);
        urls.rotate_left(first);
        let pass = self.node.sites.pass();
        let pull = Pull { relay: Some(request), ..Pull::new(self.id.clone(), String::new()) };
        let ask = async |url: &str| match self.request(url, Some(&pass), pull.clone(), NODE_TIMEOUT).await? {
            (mut client, Reply::Accepted(accepted)) => {
                client.socket.set_keepalive(Keepalive::RELAY_IMPORTER);
                Ok((client, accepted))
            }
            (_, Reply::Source(epoch)) => Err(self.moved(epoch)),
            _ => Err(LinkError::NoAnswer),
        };
        self.border.first_that_answers(&urls, ask).await
    }
}
