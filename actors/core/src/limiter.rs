//! The limits on connections, in all and per client address.

use std::{
    cell::OnceCell,
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
    os::fd::AsRawFd,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use actix_http::header::HeaderMap;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use weir_config::Settings;
use weir_protocol::http::{Sender, forwarded_client};

use crate::{context::NodeContext, metrics::Refusal};

/// Until a connection has made its request, it could be a node's, which no limit applies to.
/// So an address may have this many such connections beyond its limit.
const HANDSHAKE_ALLOWANCE: u32 = 64;
/// For the questions of other nodes, so that a full node can still be listed, drained and asked.
const SPARE_SLOTS: usize = 16;
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Handshake,
    Session,
    /// Counts as a session, but is short, so it still gets in during a drain.
    Download,
}

struct Usage {
    handshakes: u32,
    sessions: u32,
    /// When the address's recent connections would all have been made at the permitted rate.
    caught_up_at: Instant,
}

impl Usage {
    fn count(&mut self, stage: Stage) -> &mut u32 {
        match stage {
            Stage::Handshake => &mut self.handshakes,
            Stage::Session | Stage::Download => &mut self.sessions,
        }
    }
}

struct Addresses {
    usage: HashMap<IpAddr, Usage>,
    swept_at: Instant,
}

pub struct ConnectionLimiter {
    node: Arc<NodeContext>,
    slots: Arc<Semaphore>,
    spare_slots: Arc<Semaphore>,
    addresses: Mutex<Addresses>,
    is_closed: AtomicBool,
}

/// Counts against its address until dropped.
pub struct Permit {
    limiter: Arc<ConnectionLimiter>,
    key: IpAddr,
    stage: Stage,
}

/// An HTTP connection's permit, which its first request for media takes.
#[derive(Default, Clone)]
pub struct DownloadPermit(Rc<OnceCell<Option<Permit>>>);

impl ConnectionLimiter {
    pub fn new(node: Arc<NodeContext>) -> Arc<Self> {
        let slots = node.settings.limit_total.map_or(u32::MAX, |total| total.get());
        Arc::new(Self {
            node,
            slots: Arc::new(Semaphore::new((slots as usize).min(Semaphore::MAX_PERMITS))),
            spare_slots: Arc::new(Semaphore::new(SPARE_SLOTS)),
            addresses: Mutex::new(Addresses { usage: HashMap::new(), swept_at: Instant::now() }),
            is_closed: AtomicBool::new(false),
        })
    }

    /// Turns clients away from now on. Other nodes still get in, to fetch what this one has buffered.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    pub fn take_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.slots.clone().try_acquire_owned().ok()
    }

    /// The same for a connection, which also leaves the last file descriptors to recordings, relays, Redis and the admin
    /// API. The kernel hands out the lowest free number, so a high one means that nearly all are in use, by anyone.
    pub fn take_slot_for(&self, socket: &impl AsRawFd) -> Option<OwnedSemaphorePermit> {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let reserved = (limit / 16).clamp(96, 4096).min(limit / 4);
        self.take_slot().filter(|_| u64::from(socket.as_raw_fd().unsigned_abs()) < limit - reserved)
    }

    /// `None` also if no other node would come by such a listener.
    pub fn take_spare_slot(&self, is_tls: bool) -> Option<OwnedSemaphorePermit> {
        let is_for_nodes =
            self.node.settings.redis_url.is_some() && self.node.cluster.me().url.starts_with("wss") == is_tls;
        self.spare_slots.clone().try_acquire_owned().ok().filter(|_| is_for_nodes)
    }

    /// `Ok(None)` lets in an address that has no limits.
    pub fn admit(self: &Arc<Self>, address: IpAddr, stage: Stage) -> Result<Option<Permit>, Refusal> {
        self.check(address, stage).inspect_err(|refusal| self.count_refusal(*refusal, address))
    }

    /// A proxy's HTTP connections carry the requests of many clients, so they count against no address.
    pub fn admit_download(self: &Arc<Self>, peer: IpAddr, download: &DownloadPermit) -> Result<(), Refusal> {
        if download.0.get().is_none() && !self.node.settings.proxy_trusted.contains(peer) {
            let permit = self.admit(peer, Stage::Download)?;
            download.0.get_or_init(|| permit);
        }
        Ok(())
    }

    pub fn count_refusal(&self, refusal: Refusal, address: IpAddr) {
        self.node.metrics.refuse(refusal);
        crate::throttled!(info, %address, reason = refusal.label(), "a connection was refused");
    }

    fn check(self: &Arc<Self>, address: IpAddr, stage: Stage) -> Result<Option<Permit>, Refusal> {
        let settings = &self.node.settings;
        if stage == Stage::Session && self.is_closed.load(Relaxed) {
            return Err(Refusal::Draining);
        }
        if settings.limit_connections == 0 && settings.limit_rate == 0 || settings.limit_exempt.contains(address) {
            return Ok(None);
        }
        let key = network(address);
        let now = Instant::now();
        let mut addresses = self.addresses.lock();
        if now >= addresses.swept_at + SWEEP_INTERVAL {
            addresses.usage.retain(|_, usage| usage.handshakes + usage.sessions > 0 || usage.caught_up_at > now);
            addresses.swept_at = now;
        }
        let usage = addresses.usage.entry(key).or_insert(Usage { handshakes: 0, sessions: 0, caught_up_at: now });
        let allowance = if stage == Stage::Handshake { HANDSHAKE_ALLOWANCE } else { 0 };
        if settings.limit_connections > 0 && *usage.count(stage) >= settings.limit_connections.saturating_add(allowance)
        {
            return Err(Refusal::AddressConnections);
        }
        if let (Stage::Session | Stage::Download, Some(cost)) =
            (stage, Duration::from_secs(1).checked_div(settings.limit_rate))
        {
            let caught_up_at = usage.caught_up_at.max(now) + cost;
            if caught_up_at - now > cost.saturating_mul(settings.limit_rate.saturating_add(settings.limit_burst)) {
                return Err(Refusal::AddressRate);
            }
            usage.caught_up_at = caught_up_at;
        }
        *usage.count(stage) += 1;
        Ok(Some(Permit { limiter: self.clone(), key, stage }))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.limiter.addresses.lock().usage.entry(self.key).and_modify(|usage| *usage.count(self.stage) -= 1);
    }
}

/// One IPv6 subscriber has a whole /64 to choose addresses from.
fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

/// The client behind any trusted proxies.
pub fn client_address(peer: IpAddr, headers: &HeaderMap, settings: &Settings) -> IpAddr {
    address_behind(peer, sender(headers), settings)
}

pub(crate) fn sender(headers: &HeaderMap) -> Sender<'_> {
    Sender::read(|name| headers.get_all(name).map(|value| value.as_bytes()))
}

pub(crate) fn address_behind(peer: IpAddr, sender: Sender<'_>, settings: &Settings) -> IpAddr {
    // A proxy that speaks the PROXY protocol passes on whatever headers its client wrote.
    if settings.proxy_protocol {
        return peer;
    }
    forwarded_client(peer, &sender.forwarded, |address| settings.proxy_trusted.contains(address))
}
