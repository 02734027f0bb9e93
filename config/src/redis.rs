//! The Redis URL. A URL library cannot read it, since it may name several hosts.

use percent_encoding::percent_decode_str;

use crate::{Host, Kind, Secret, values::FromText};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RedisTopology {
    /// One server, or members of a Redis Cluster.
    Direct,
    /// The hosts are Sentinels that watch this master.
    Sentinel { master: String },
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RedisUrl {
    pub topology: RedisTopology,
    pub hosts: Vec<Host>,
    pub tls: bool,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub database: u16,
}

impl FromText for RedisUrl {
    const KIND: Kind = Kind::Url;

    fn from_text(text: &str) -> Result<Self, String> {
        Self::parse(text).ok_or_else(|| {
            "write redis://[user:password@]host[:port][/db], redis+cluster://host,host or \
             redis+sentinel://host,host/master; rediss is the same over TLS"
                .into()
        })
    }
}

impl RedisUrl {
    pub fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let (base, variant) = scheme.split_once('+').unwrap_or((scheme, ""));
        let tls = match base {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return None,
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (username, password) = login.split_once(':').unwrap_or((login, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let mut path = path.split('/').filter(|part| !part.is_empty());
        let (topology, default_port) = match variant {
            "" | "cluster" => (RedisTopology::Direct, 6379),
            "sentinel" => (RedisTopology::Sentinel { master: decode(path.next()?)? }, 26379),
            _ => return None,
        };
        let database = path.next().map_or(Some(0), |number| number.parse().ok())?;
        let hosts = hosts.split(',').map(|host| Host::parse(host, default_port)).collect::<Option<_>>()?;
        let username = decode(username);
        let password = decode(password).map(Secret);
        path.next().is_none().then_some(Self { topology, hosts, tls, username, password, database })
    }
}

fn decode(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| percent_decode_str(text).decode_utf8_lossy().into_owned())
}
