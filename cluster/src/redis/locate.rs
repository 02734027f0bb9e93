//! Finds the one server that holds the directory: a plain Redis, a Sentinel's master, or the
//! Redis Cluster member that owns the directory's slot.

use std::{fs, path::PathBuf, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo,
    RedisResult, TlsCertificates, aio::MultiplexedConnection,
};
use weir_config::{Host, RedisTopology, RedisUrl, Secret, Settings};

use crate::Error;

const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Locator {
    url: RedisUrl,
    sentinel_username: Option<String>,
    sentinel_password: Option<Secret>,
    certificates: TlsCertificates,
}

pub(super) struct Server {
    pub client: Client,
    pub commands: MultiplexedConnection,
    pub watch: Option<MasterWatch>,
}

/// A master that has been failed over goes on taking writes until a Sentinel reaches it.
#[derive(Clone)]
pub(super) struct MasterWatch {
    sentinel: MultiplexedConnection,
    name: String,
    master: Host,
}

impl MasterWatch {
    /// A Sentinel that is away is no reason to leave a working master.
    pub async fn has_moved(mut self) -> bool {
        let asking = tokio::time::timeout(TIMEOUT / 4, ask_for_master(&mut self.sentinel, &self.name));
        matches!(asking.await, Ok(Ok(Some(master))) if master != self.master)
    }
}

impl Locator {
    pub fn new(url: &RedisUrl, settings: &Settings) -> Result<Self, Error> {
        let mut url = url.clone();
        url.username = settings.redis_username.clone().or(url.username);
        url.password = settings.redis_password.clone().or(url.password);
        let read = |key: &str, path: &Option<PathBuf>| {
            path.as_ref().map(fs::read).transpose().map_err(|error| Error(format!("cannot read redis.{key}: {error}")))
        };
        let client_tls =
            match (read("cert_file", &settings.redis_cert_file)?, read("key_file", &settings.redis_key_file)?) {
                (None, None) => None,
                (Some(client_cert), Some(client_key)) if url.tls => Some(ClientTlsConfig { client_cert, client_key }),
                _ => {
                    return Err(Error(
                        "a client certificate needs redis.cert_file, redis.key_file and a rediss URL".into(),
                    ));
                }
            };
        Ok(Self {
            url,
            sentinel_username: settings.redis_sentinel_username.clone(),
            sentinel_password: settings.redis_sentinel_password.clone(),
            certificates: TlsCertificates { client_tls, root_cert: read("ca_file", &settings.redis_ca_file)? },
        })
    }

    /// `turn` rotates the hosts, so that a hung one is not always asked first.
    pub async fn locate(&self, key: &str, turn: usize) -> Result<Server, Error> {
        let hosts = &self.url.hosts;
        let mut failure = Error("no Redis host is set".into());
        for host in hosts.iter().cycle().skip(turn % hosts.len().max(1)).take(hosts.len()) {
            let found = match &self.url.topology {
                RedisTopology::Direct => self.direct(host, key).await,
                RedisTopology::Sentinel { master } => self.through_sentinel(host, master).await,
            };
            match found {
                Ok(server) => return Ok(server),
                Err(error) => failure = Error(format!("{}:{}: {error}", host.name, host.port)),
            }
        }
        Err(failure)
    }

    async fn direct(&self, host: &Host, key: &str) -> Result<Server, Error> {
        let mut server = self.open(host, self.login()).await?;
        let Err(error) = redis::cmd("HLEN").arg(key).exec_async(&mut server.commands).await else { return Ok(server) };
        let owner = error.redirect_node().and_then(|(address, _)| address.rsplit_once(':'));
        match owner.and_then(|(name, port)| Some((name, port.parse().ok()?))) {
            // An empty name means the host that was asked.
            Some((name, port)) => {
                let name = if name.is_empty() { &host.name } else { name };
                Ok(self.open(&Host { name: name.into(), port }, self.login()).await?)
            }
            None => Err(error.into()),
        }
    }

    async fn through_sentinel(&self, host: &Host, name: &str) -> Result<Server, Error> {
        let login =
            self.sentinel_username.iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_username);
        let login = self.sentinel_password.iter().fold(login, |login, password| login.set_password(password.expose()));
        let mut sentinel = self.open(host, login).await?.commands;
        let master = ask_for_master(&mut sentinel, name).await?;
        let master = master.ok_or_else(|| Error(format!("this Sentinel watches no master named {name:?}")))?;
        let server = self.open(&master, self.login()).await?;
        Ok(Server { watch: Some(MasterWatch { sentinel, name: name.into(), master }), ..server })
    }

    fn login(&self) -> RedisConnectionInfo {
        let login = RedisConnectionInfo::default().set_db(self.url.database.into());
        let login = self.url.username.iter().fold(login, RedisConnectionInfo::set_username);
        self.url.password.iter().fold(login, |login, password| login.set_password(password.expose()))
    }

    async fn open(&self, host: &Host, login: RedisConnectionInfo) -> RedisResult<Server> {
        let Host { name, port } = host.clone();
        let address = match self.url.tls {
            true => ConnectionAddr::TcpTls { host: name, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(name, port),
        };
        let info = address.into_connection_info()?.set_redis_settings(login.set_skip_set_lib_name());
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let info = info.set_tcp_settings(tcp);
        let client = match self.url.tls {
            true => Client::build_with_tls(info, self.certificates.clone())?,
            false => Client::open(info)?,
        };
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(TIMEOUT)).set_response_timeout(Some(TIMEOUT));
        let commands = client.get_multiplexed_async_connection_with_config(&config).await?;
        Ok(Server { client, commands, watch: None })
    }
}

async fn ask_for_master(sentinel: &mut MultiplexedConnection, name: &str) -> RedisResult<Option<Host>> {
    let address: Option<(String, u16)> =
        redis::cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).query_async(sentinel).await?;
    Ok(address.map(|(name, port)| Host { name, port }))
}
