//! Fetches a file from the node that has it, where each node has a data folder of its own.

use std::{
    collections::HashMap,
    io,
    time::{Duration, Instant},
};

use awc::{
    ClientRequest, ClientResponse,
    http::{Method, StatusCode, header},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::timeout;
use weir_cluster::{Cluster, Member};
use weir_protocol::{Instance, auth::NodePass, fragments::NODE_PASS_HEADER};

use weir_core::{clock, socket::http_client};

use super::files::MAX_FILE_BYTES;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const BODY_TIMEOUT: Duration = Duration::from_secs(20);
const MISS_LIFETIME: Duration = Duration::from_secs(2);
const MAX_REMEMBERED: usize = 10_000;
/// A search of all nodes that finds nothing uses up this much time, and they may run this far ahead of the clock.
const MISS_COST: Duration = Duration::from_millis(100);
const MISS_ALLOWANCE: Duration = Duration::from_secs(10);

pub(crate) struct Peers {
    pub cluster: Cluster,
    /// The node that last had a file of each folder, which is asked first.
    holders: Mutex<HashMap<String, Instance>>,
    misses_paid_until: Mutex<Instant>,
    /// When each search last found nothing.
    misses: Mutex<HashMap<String, Instant>>,
}

impl Peers {
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, holders: Mutex::default(), misses: Mutex::default(), misses_paid_until: Instant::now().into() }
    }

    /// `reserve` is told the file's size before it is read, and may refuse it.
    pub async fn get(
        &self,
        name: &str,
        reserve: &mut impl FnMut(usize) -> io::Result<()>,
    ) -> io::Result<Option<Bytes>> {
        let folder = name.rsplit_once('/').unwrap_or_default().0;
        let holder = self.holders.lock().get(folder).copied();
        let (first, others): (Vec<_>, Vec<_>) =
            self.cluster.peers().into_iter().partition(|peer| Some(peer.instance) == holder);
        let mut found = find(first, name).await;
        if found.is_none() && !others.is_empty() {
            found = self.search(name, async { Ok(find(others, name).await) }).await?;
        }
        let Some((mut response, holder)) = found else { return Ok(None) };
        self.remember(folder, holder);
        let size = response.headers().get(header::CONTENT_LENGTH).and_then(|size| size.to_str().ok()?.parse().ok());
        let size = size.filter(|size| *size <= MAX_FILE_BYTES).ok_or(io::ErrorKind::FileTooLarge)?;
        reserve(size)?;
        timeout(BODY_TIMEOUT, response.body().limit(size)).await?.map(Some).map_err(io::Error::other)
    }

    /// Runs a search of all nodes that a client has asked for, unless it has just failed, or too many others have.
    pub async fn search<T>(
        &self,
        name: &str,
        search: impl Future<Output = io::Result<Option<T>>>,
    ) -> io::Result<Option<T>> {
        if self.misses.lock().get(name).is_some_and(|missed| missed.elapsed() < MISS_LIFETIME) {
            return Ok(None);
        }
        self.pay_for_miss()?;
        let found = search.await?;
        if found.is_some() {
            *self.misses_paid_until.lock() -= MISS_COST;
        } else {
            // The allowance bounds how many are this recent.
            let mut misses = self.misses.lock();
            misses.retain(|_, missed| missed.elapsed() < MISS_LIFETIME);
            misses.insert(name.into(), Instant::now());
        }
        Ok(found)
    }

    /// `None` if the node has nothing for the request, or does not know it.
    pub async fn post(
        &self,
        peer: &Member,
        path: &str,
        body: &impl Serialize,
        limit: Duration,
    ) -> io::Result<Option<Bytes>> {
        let request = request_to(peer, Method::POST, path).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let mut response =
            timeout(limit, request.send_json(body)).await?.map_err(|error| io::Error::other(error.to_string()))?;
        match response.status() {
            StatusCode::OK => {
                timeout(BODY_TIMEOUT, response.body().limit(MAX_FILE_BYTES)).await?.map(Some).map_err(io::Error::other)
            }
            StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => Ok(None),
            status => Err(io::Error::other(format!("node {} answered {status}", peer.id))),
        }
    }

    fn pay_for_miss(&self) -> io::Result<()> {
        let now = Instant::now();
        let mut paid_until = self.misses_paid_until.lock();
        if *paid_until >= now + MISS_ALLOWANCE {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        *paid_until = now.max(*paid_until) + MISS_COST;
        Ok(())
    }

    fn remember(&self, folder: &str, holder: Instance) {
        let mut holders = self.holders.lock();
        if holders.len() >= MAX_REMEMBERED {
            holders.clear();
        }
        holders.insert(folder.into(), holder);
    }
}

/// The first answer that has the file, with its body unread.
async fn find(peers: Vec<Member>, name: &str) -> Option<(ClientResponse, Instance)> {
    let mut answers: FuturesUnordered<_> =
        peers.into_iter().map(async |peer| Some((ask(&peer, name).await?, peer.instance))).collect();
    loop {
        if let found @ Some(_) = answers.next().await? {
            return found;
        }
    }
}

async fn ask(peer: &Member, name: &str) -> Option<ClientResponse> {
    let request = request_to(peer, Method::GET, name)?;
    timeout(ANSWER_TIMEOUT, request.send()).await.ok()?.ok().filter(|response| response.status().is_success())
}

fn request_to(peer: &Member, method: Method, path: &str) -> Option<ClientRequest> {
    let mut url: url::Url = peer.url.replacen("ws", "http", 1).parse().ok()?;
    url.path_segments_mut().ok()?.clear().extend(path.split('/'));
    let pass = NodePass::sign(&peer.key, clock::unix_seconds())?;
    Some(http_client().request(method, url.as_str()).insert_header((NODE_PASS_HEADER, pass)))
}
