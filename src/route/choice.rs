//! Which site and which node a client is sent to.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use weir_config::Location;
use weir_protocol::digest;

/// A node's load is a few seconds old, so it is passed over well before it is full.
const FULL: f64 = 0.85;
/// Only this many segments of a path are searched for a stream's name.
const MAX_SEGMENTS: usize = 8;

/// A node that takes clients.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Vacancy {
    /// Without a slash at its end.
    pub url: String,
    /// The part of its stated limits that is in use.
    pub fullness: f64,
    pub bits_out: u64,
    /// The [`stream_key`] of each stream that it carries, in order.
    pub streams: Vec<u64>,
}

pub(super) struct Candidate {
    /// Unset for this site.
    pub name: Option<String>,
    pub is_up: bool,
    /// The length of its narrowest network that has the client.
    pub prefix: Option<u8>,
    pub location: Option<Location>,
    pub round_trip: Duration,
}

pub(super) fn stream_key(name: &str) -> u64 {
    u64::from_str_radix(&digest(name)[..16], 16).unwrap_or_default()
}

/// The keys of all that may be a stream's name in a path and its query, since each face has it in another place.
pub(super) fn streams_named(target: &str) -> Vec<u64> {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let path = percent_decode_str(path).decode_utf8_lossy();
    let mut segments: Vec<_> = path.split('/').take(MAX_SEGMENTS).collect();
    let asked = url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "stream");
    let mut keys = Vec::from_iter(asked.map(|(_, stream)| stream_key(&stream)));
    while !segments.is_empty() {
        for run in (0..segments.len()).map(|first| segments[first..].join("/")) {
            keys.push(stream_key(&run));
            keys.extend(run.rsplit_once('.').map(|(stem, _)| stream_key(stem)));
        }
        segments.pop();
    }
    keys
}

/// The sites that are up: first by their networks, then by their distance from the client, and then from this node. A
/// client whose place is not known is taken to be at the site whose networks have it, or else at this one.
pub(super) fn by_nearness(mut sites: Vec<Candidate>, client: Option<Location>) -> Vec<Option<String>> {
    sites.sort_by_key(|site| (std::cmp::Reverse(site.prefix), site.name.is_some()));
    let place = client.or(sites.first().and_then(|site| site.location));
    let distance = |site: &Candidate| place.zip(site.location).map_or(u64::MAX, |(a, b)| a.kilometres_to(b) as u64);
    sites.sort_by_key(|site| (std::cmp::Reverse(site.prefix), distance(site), site.round_trip));
    sites.into_iter().filter(|site| site.is_up).map(|site| site.name).collect()
}

/// Of the nodes with room, those that have the stream come first. The less loaded of two random ones is taken, since
/// the least loaded of all would get every client until the loads are read again.
pub(super) fn best_node<'a>(nodes: &'a [Vacancy], streams: &[u64], rng: &mut fastrand::Rng) -> Option<&'a Vacancy> {
    let has_stream = |node: &&Vacancy| streams.iter().any(|stream| node.streams.binary_search(stream).is_ok());
    let (carriers, others): (Vec<_>, Vec<_>) = nodes.iter().filter(|node| node.fullness < FULL).partition(has_stream);
    let nodes = if carriers.is_empty() { others } else { carriers };
    let two = [*rng.choice(&nodes)?, *rng.choice(&nodes)?];
    two.into_iter().min_by(|a, b| a.fullness.total_cmp(&b.fullness).then(a.bits_out.cmp(&b.bits_out)))
}

#[cfg(test)]
mod tests {
    use weir_config::FromText;

    use super::*;

    #[test]
    fn a_stream_is_found_in_the_path_of_any_face() {
        for target in ["hls/a/b/index.m3u8?tkn=x", "a%2Fb.flv", "whep/a/b", "?stream=a%2Fb", "dash/a%2Fb/manifest.mpd"]
        {
            assert!(streams_named(target).contains(&stream_key("a/b")), "{target}");
        }
        assert!(!streams_named("hls/a/bc/index.m3u8").contains(&stream_key("a/b")));
    }

    #[test]
    fn sites_are_ordered_by_networks_and_then_by_distance() {
        let order = |client: &str, [home, paris, tokyo]: [Option<u8>; 3], is_tokyo_up| {
            let site = |name: Option<&str>, prefix, place, is_up| Candidate {
                name: name.map(Into::into),
                is_up,
                prefix,
                location: Location::from_text(place).ok(),
                round_trip: Duration::ZERO,
            };
            let sites = vec![
                site(Some("paris"), paris, "49,2", true),
                site(None, home, "41,-74", true),
                site(Some("tokyo"), tokyo, "36,140", is_tokyo_up),
            ];
            let names = by_nearness(sites, Location::from_text(client).ok());
            Vec::from_iter(names.into_iter().map(|name| name.unwrap_or("home".into()))).join(" ")
        };
        assert_eq!(order("", [None; 3], true), "home paris tokyo");
        assert_eq!(order("37,127", [None; 3], true), "tokyo paris home");
        assert_eq!(order("37,127", [Some(8), Some(24), None], true), "paris home tokyo");
        assert_eq!(order("", [None, None, Some(8)], false), "paris home");
    }

    #[test]
    fn a_node_with_the_stream_is_taken_until_it_is_nearly_full() {
        let node = |url: &str, fullness, streams: &[u64]| Vacancy {
            url: url.into(),
            fullness,
            bits_out: 0,
            streams: streams.into(),
        };
        let mut rng = fastrand::Rng::with_seed(1);
        let mut best = |nodes: &[Vacancy]| best_node(nodes, &[7], &mut rng).map(|node| node.url.clone());
        for _ in 0..20 {
            assert_eq!(best(&[node("idle", 0.0, &[]), node("has", 0.8, &[7])]).unwrap(), "has");
            assert_eq!(best(&[node("idle", 0.5, &[]), node("has", 0.9, &[7])]).unwrap(), "idle");
        }
        assert_eq!(best(&[node("has", 0.9, &[7])]), None);
    }
}
