//! The keys that streams are encrypted with: the nodes' own, or those of a CPIX server.

mod server;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use actix_http::StatusCode;
use anyhow::Result;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use weir_media::{Micros, SECOND};
use weir_protocol::{
    StreamId,
    auth::origin_of,
    encryption::{ContentKey, KeyId, Plain, Schedule, Scheme, period_of},
};

use self::server::KeyServer;
pub use self::server::check_settings;
use crate::{
    CloseReason,
    agreement::KEY_SERVER,
    context::NodeContext,
    grant::PlayGrant,
    homes::Homes,
    http::{Body, Problem, Reply, RequestAuth, encode},
    task,
};

/// The next period's key is fetched this long before it is needed, so that no playlist waits for it.
const AHEAD: Duration = Duration::from_secs(30);
const CONCURRENT_KEYS: usize = 8;

/// A handle on them, for those who hold a grant.
#[derive(Clone)]
pub struct ContentKeys(Arc<Parts>);

struct Parts {
    node: Arc<NodeContext>,
    server: Option<Arc<KeyServer>>,
}

fn unknown() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "the stream has no such key")
}

fn unavailable(reason: impl ToString) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, reason)
}

/// A node alone needs no secret that others know.
fn secrets(node: &NodeContext) -> Vec<String> {
    match node.keys.load().content_secrets() {
        [] if node.settings.redis_url.is_none() => vec![node.cluster.me().key],
        shared => shared.into(),
    }
}

const NO_SECRET: &str = "this node has no secret to make the stream's keys from";

impl ContentKeys {
    pub fn start(node: Arc<NodeContext>, homes: Arc<Homes>) -> Result<Self> {
        Ok(Self(Arc::new(Parts { server: KeyServer::start(&node, homes)?, node })))
    }

    /// The keys of live segments with these dates. `None` if the stream is not encrypted.
    pub async fn schedule(&self, grant: &PlayGrant, dates: Vec<Micros>) -> Result<Option<Schedule>, Problem> {
        let Some(scheme) = grant.encryption() else { return Ok(None) };
        let (length, stream) = (self.0.node.settings.drm_key_period, &origin_of(grant.stream()));
        let periods = BTreeSet::from_iter(dates.iter().map(|date| period_of(*date, length)));
        let soon =
            dates.iter().max().map(|last| last.saturating_add(AHEAD.min(length / 2).as_secs() as Micros * SECOND));
        let load = async |period| self.of_period(scheme, stream, period).await.map(|key| (period, key));
        let keys = stream::iter(periods.clone()).map(load).buffered(CONCURRENT_KEYS).try_collect().await?;
        if let (Some(server), Some(next)) = (self.server_for(scheme)?, soon.map(|date| period_of(date, length)))
            && !periods.contains(&next)
            && server.held(stream, next).is_none()
        {
            let (server, stream) = (server.clone(), stream.clone());
            task::spawn(async move { server.key(&stream, next).await });
        }
        Ok(Some(Schedule::Changing { length, keys }))
    }

    /// The one key of a recording that began at this date.
    pub async fn of_recording(&self, grant: &PlayGrant, date: Micros) -> Result<Option<Arc<ContentKey>>, Problem> {
        let Some(scheme) = grant.encryption() else { return Ok(None) };
        let period = period_of(date, self.0.node.settings.drm_key_period);
        self.of_period(scheme, &origin_of(grant.stream()), period).await.map(Some)
    }

    /// The key that a file's name asks for. It must be that of the file's date, or else whoever had an old key could
    /// have new media encrypted with it. An init segment has no date.
    pub async fn of_file(
        &self,
        grant: &PlayGrant,
        id: KeyId,
        date: Option<Micros>,
    ) -> Result<Arc<ContentKey>, Problem> {
        let (scheme, stream) = (grant.encryption().ok_or_else(unknown)?, origin_of(grant.stream()));
        let period = date.map_or(id.period(), |date| period_of(date, self.0.node.settings.drm_key_period));
        let key = match self.server_for(scheme)? {
            None => self.own(scheme, &stream, id).filter(|_| id.period() == period).map(Arc::new),
            // A made-up id must not cost the server a request.
            Some(server) if date.is_none() && !server.knows(&stream, id) => None,
            Some(server) => Some(server.key(&stream, period).await.map_err(unavailable)?),
        };
        key.filter(|key| key.id == id).ok_or_else(unknown)
    }

    /// A key for the viewer itself. Those of a key server are never given out.
    pub fn for_viewer(&self, grant: &PlayGrant, id: KeyId) -> Result<ContentKey, Problem> {
        let scheme = grant.encryption().ok_or_else(unknown)?;
        if self.server_for(scheme)?.is_some() {
            return Err(Problem::new(StatusCode::FORBIDDEN, "the stream's keys come only from its DRM license server"));
        }
        self.own(scheme, &origin_of(grant.stream()), id).ok_or_else(unknown)
    }

    /// The same as the file that HLS asks for.
    pub fn key_file(&self, grant: &PlayGrant, id: KeyId) -> Result<Reply, Problem> {
        let key = self.for_viewer(grant, id)?;
        Ok(Reply::new("application/octet-stream", "no-store", Body::Bytes(key.secret.to_vec().into())))
    }

    /// Where a DASH player gets ClearKey's licenses. Players resolve it against their page, so it needs its host.
    pub fn license_url(&self, grant: &PlayGrant, auth: RequestAuth<'_>) -> Option<String> {
        grant.encryption()?;
        let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || ".-_:[]".contains(*letter);
        let host: String = auth.sender.host.iter().copied().map(char::from).filter(is_plain).collect();
        let public = self
            .0
            .node
            .settings
            .public_url
            .as_ref()
            .map(|url| url.0.as_str().trim_end_matches('/').replace('&', "%26"));
        let base = public.unwrap_or_else(|| format!("//{host}"));
        let query = auth.token_query().map(|query| format!("?{query}")).unwrap_or_default();
        Some(format!("{base}/dash/{}/license{query}", encode(grant.stream().as_str())))
    }

    /// The result is charged to the memory budget.
    pub fn encrypt(&self, key: &ContentKey, plain: Plain<'_>) -> Result<Bytes, Problem> {
        let data = key.encrypt(plain).map_err(|error| Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error))?;
        Ok(self.0.node.budget().hold(data.into()).map_err(CloseReason::from)?)
    }

    async fn of_period(&self, scheme: Scheme, stream: &StreamId, period: u32) -> Result<Arc<ContentKey>, Problem> {
        if let Some(server) = self.server_for(scheme)? {
            return server.key(stream, period).await.map_err(unavailable);
        }
        let secret = secrets(&self.0.node).into_iter().next().ok_or_else(|| unavailable(NO_SECRET))?;
        Ok(ContentKey::derive(&secret, scheme, stream, period).into())
    }

    /// While a secret is being changed, another node may have listed it by the other one.
    fn own(&self, scheme: Scheme, stream: &StreamId, id: KeyId) -> Option<ContentKey> {
        let derive = |secret: &String| ContentKey::derive(secret, scheme, stream, id.period());
        secrets(&self.0.node).iter().map(derive).find(|key| key.id == id)
    }

    /// A node that lacks the server of its cluster must not fall back on keys that it gives out.
    fn server_for(&self, scheme: Scheme) -> Result<Option<&Arc<KeyServer>>, Problem> {
        match &self.0.server {
            _ if scheme != Scheme::Cbcs => Ok(None),
            None if self.0.node.agreement.differs_in(KEY_SERVER) => {
                Err(unavailable("this node lacks the key server that other nodes have"))
            }
            server => Ok(server.as_ref()),
        }
    }
}
