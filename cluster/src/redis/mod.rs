//! The directory in Redis. The rules run as scripts, so each change and its announcement are one step.

mod locate;

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use futures_util::{StreamExt, future::ready};
use redis::{
    FromRedisValue, Script, ToRedisArgs,
    aio::{MultiplexedConnection, PubSubSink},
};
use weir_config::{RedisUrl, Settings};
use weir_protocol::{Instance, Record, SourceState, StreamId, Verdict};

use self::locate::{Locator, MasterWatch, Server};
use crate::{
    Connection, Connector, Directory, Error, LEASE, Member, NodeMessage, Notice, REMEMBER, Renewal, Table,
    directory::{decode, encode},
};

macro_rules! script {
    ($file:literal) => {
        LazyLock::new(|| Script::new(concat!(include_str!("common.lua"), include_str!($file))))
    };
}
static RENEW: LazyLock<Script> = script!("renew.lua");
static LEAVE: LazyLock<Script> = script!("leave.lua");
static OFFER: LazyLock<Script> = script!("offer.lua");
static SWAP: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("swap.lua")));
static LOOKUP: LazyLock<Script> = script!("lookup.lua");

impl From<redis::RedisError> for Error {
    fn from(error: redis::RedisError) -> Self {
        Self(error.to_string())
    }
}

#[derive(Clone)]
struct Names {
    /// In the order of `common.lua`.
    keys: [String; 5],
    key_prefix: String,
    channel: String,
}

impl Names {
    fn new(prefix: &str, database: u16) -> Self {
        // The braces put every key in one Redis Cluster slot. Channels ignore the database, so it is in their name.
        let key = |name| format!("{prefix}:{{{prefix}}}:{name}");
        Self {
            keys: ["nodes", "leases", "records", "held", "forget"].map(key),
            key_prefix: key(""),
            channel: format!("{prefix}:{database}:notices"),
        }
    }

    fn nodes(&self) -> &str {
        &self.keys[0]
    }

    fn records(&self) -> &str {
        &self.keys[2]
    }

    fn table(&self, table: Table) -> String {
        format!("{}{}", self.key_prefix, table.name())
    }
}

pub struct RedisConnector {
    locator: Locator,
    names: Names,
    attempts: AtomicUsize,
}

impl RedisConnector {
    pub fn new(url: &RedisUrl, settings: &Settings) -> Result<Self, Error> {
        let names = Names::new(&settings.redis_prefix, url.database);
        Ok(Self { locator: Locator::new(url, settings)?, names, attempts: AtomicUsize::new(0) })
    }
}

#[async_trait]
impl Connector for RedisConnector {
    async fn connect(&self, _: Instance) -> Result<Connection, Error> {
        let turn = self.attempts.fetch_add(1, Relaxed);
        let Server { client, commands, watch } = self.locator.locate(self.names.nodes(), turn).await?;
        let (mut subscription, messages) = client.get_async_pubsub().await?.split();
        subscription.subscribe(&self.names.channel).await?;
        let notices = messages.filter_map(|message| ready(serde_json::from_slice(message.get_payload_bytes()).ok()));
        let directory = RedisDirectory { commands, subscription, watch, names: self.names.clone() };
        Ok(Connection { directory: Arc::new(directory), notices: notices.boxed() })
    }
}

struct RedisDirectory {
    commands: MultiplexedConnection,
    subscription: PubSubSink,
    watch: Option<MasterWatch>,
    names: Names,
}

impl RedisDirectory {
    async fn run<T: FromRedisValue>(&self, script: &Script, arguments: impl ToRedisArgs) -> Result<T, Error> {
        let mut call = script.key(&self.names.keys[..]);
        Ok(call.arg(&self.names.channel).arg(arguments).invoke_async(&mut self.commands.clone()).await?)
    }
}

#[async_trait]
impl Directory for RedisDirectory {
    async fn renew(&self, member: &Member) -> Result<Renewal, Error> {
        if let Some(watch) = self.watch.clone()
            && watch.has_moved().await
        {
            return Err(Error("Sentinel names another master".into()));
        }
        // A subscription is never written to otherwise, so nothing else would notice its death.
        self.subscription.clone().ping::<redis::Value>().await?;
        let arguments = (member.instance.to_string(), encode(member)?, millis(LEASE), millis(REMEMBER));
        Ok(if self.run(&RENEW, arguments).await? { Renewal::Extended } else { Renewal::Joined })
    }

    async fn leave(&self, instance: Instance) -> Result<(), Error> {
        self.run(&LEAVE, (instance.to_string(), millis(REMEMBER))).await
    }

    async fn time(&self) -> Result<Option<Duration>, Error> {
        let (seconds, micros) = redis::cmd("TIME").query_async(&mut self.commands.clone()).await?;
        Ok(Some(Duration::from_secs(seconds) + Duration::from_micros(micros)))
    }

    async fn members(&self) -> Result<Vec<Member>, Error> {
        let members: Vec<String> =
            redis::cmd("HVALS").arg(self.names.nodes()).query_async(&mut self.commands.clone()).await?;
        Ok(members.iter().filter_map(|member| decode(member).ok()).collect())
    }

    async fn offer(&self, stream: &StreamId, record: Record, grace: Duration) -> Result<Verdict, Error> {
        let state = match record.state {
            SourceState::Live => "live",
            SourceState::Lost => "lost",
            SourceState::Ended => "ended",
        };
        let arguments = (stream.as_str(), record.epoch.to_string(), state, millis(grace), millis(REMEMBER));
        let (verdict, other): (String, Option<String>) = self.run(&OFFER, arguments).await?;
        Ok(match other.as_deref().map(decode).transpose()? {
            Some(winner) if verdict == "outranked" => Verdict::Outranked(winner),
            previous => Verdict::Stored { previous },
        })
    }

    async fn lookup(&self, stream: &StreamId) -> Result<Option<Record>, Error> {
        self.run::<Option<String>>(&LOOKUP, stream.as_str()).await?.as_deref().map(decode).transpose()
    }

    async fn records(&self) -> Result<Vec<(StreamId, Record)>, Error> {
        let all: Vec<(String, String)> =
            redis::cmd("HGETALL").arg(self.names.records()).query_async(&mut self.commands.clone()).await?;
        Ok(all.iter().filter_map(|(stream, record)| stream.parse().ok().zip(decode(record).ok())).collect())
    }

    async fn swap(
        &self,
        table: Table,
        key: &str,
        expected: Option<&str>,
        new: Option<&str>,
    ) -> Result<Option<String>, Error> {
        Ok(SWAP
            .key(self.names.table(table))
            .arg((key, expected.unwrap_or_default(), new.unwrap_or_default()))
            .invoke_async(&mut self.commands.clone())
            .await?)
    }

    async fn entries(&self, table: Table) -> Result<Vec<(String, String)>, Error> {
        Ok(redis::cmd("HGETALL").arg(self.names.table(table)).query_async(&mut self.commands.clone()).await?)
    }

    async fn broadcast(&self, message: &NodeMessage) -> Result<(), Error> {
        let notice = encode(&Notice::Message { message: message.clone() })?;
        Ok(redis::cmd("PUBLISH").arg(&self.names.channel).arg(notice).exec_async(&mut self.commands.clone()).await?)
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}
