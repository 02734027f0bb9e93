use std::time::Duration;

use serde_json::Value;

use crate::{Node, Proxy, Redis, eventually};

pub const SITE_SECRET: &str = "the secret of the links";
/// What the doors add to every round trip between two sites.
pub const SITE_DELAY: Duration = Duration::from_millis(80);

/// A cluster that other sites reach only through its door, a balancer that delays and counts what leaves the site.
pub struct Site {
    pub name: String,
    pub nodes: Vec<Node>,
    pub door: Proxy,
    pub redis: Redis,
}

impl Site {
    /// Sites with these names and numbers of nodes, once each node hears every site.
    pub fn network<const N: usize>(sizes: [(&str, usize); N], variables: &[(&str, &str)]) -> [Self; N] {
        Self::network_with(sizes, |_, _| variables.iter().map(|(name, value)| (*name, (*value).into())).collect())
    }

    /// `variables` is given a site's name and a node's port.
    pub fn network_with<'a, const N: usize>(
        sizes: [(&str, usize); N],
        variables: impl Fn(&str, u16) -> Vec<(&'a str, String)>,
    ) -> [Self; N] {
        let mut sites = sizes.map(|(name, _)| {
            let door = Proxy::start(&[]);
            door.lengthen(SITE_DELAY);
            Self { name: name.into(), nodes: Vec::new(), door, redis: Redis::start() }
        });
        let peers = Vec::from_iter(sites.iter().map(|site| site.door.url())).join(",");
        for (site, (name, size)) in sites.iter_mut().zip(sizes) {
            for port in (0..size).map(|_| crate::free_port()) {
                let (redis, more) = (site.redis.url(), variables(name, port));
                let own = [("WEIR_SITE_NAME", name), ("WEIR_SITE_PEERS", &peers), ("WEIR_SITE_SECRET", SITE_SECRET)];
                let more = more.iter().map(|(name, value)| (*name, value.as_str()));
                let all: Vec<_> = own.into_iter().chain([("WEIR_REDIS_URL", redis.as_str())]).chain(more).collect();
                site.nodes.push(Node::start_on(port, &all));
            }
            site.open();
        }
        Self::await_links(&sites.each_ref());
        sites
    }

    pub fn await_links(sites: &[&Self]) {
        let count: usize = sites.iter().map(|site| site.nodes.len()).sum();
        for node in sites.iter().flat_map(|site| &site.nodes) {
            eventually("every site to be heard", || {
                let listed = node.api("nodes");
                listed["partial"] == false && listed["items"].as_array().is_some_and(|items| items.len() == count)
            });
        }
    }

    /// Has the door lead to the nodes that the site has now.
    pub fn open(&self) {
        self.door.route_to(&Vec::from_iter(self.nodes.iter().map(|node| node.port)));
    }

    /// No other site reaches this one any more. It still reaches those whose doors are open.
    pub fn close(&self) {
        self.door.route_to(&[]);
        self.door.cut();
    }

    /// What the admin API says of this site's link to another.
    #[track_caller]
    pub fn link(&self, to: &Self) -> Value {
        let sites = self.nodes[0].items("sites");
        let own = sites.iter().find(|site| site["id"] == self.name).unwrap();
        own["links"].as_array().unwrap().iter().find(|link| link["site"] == to.name).cloned().unwrap_or_default()
    }
}
