//! The bans that are in force, in a form that is quick to ask.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_protocol::{Digest, StreamId, auth::origin_of, pattern};

use super::admission::Admission;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Target {
    Address(IpNet),
    Jti(String),
    Sub(String),
    Stream(StreamId),
    /// Those that match a pattern, in which `*` stands for any characters.
    Streams(String),
    /// One HLS viewer that was kicked.
    Viewer(Digest),
}

/// Each target has the time at which its ban ends, in milliseconds since 1970.
#[derive(Default)]
pub struct Bans {
    networks: HashMap<IpNet, u64>,
    /// An address is looked up once for each of these.
    prefix_lengths: BTreeSet<u8>,
    token_ids: HashMap<String, u64>,
    subjects: HashMap<String, u64>,
    streams: HashMap<StreamId, u64>,
    patterns: HashMap<String, u64>,
    viewers: HashMap<Digest, u64>,
}

impl Bans {
    /// Of two bans of one target, the one that ends later counts.
    pub fn insert(&mut self, target: Target, until: u64) {
        let held = match target {
            Target::Address(network) => {
                self.prefix_lengths.insert(network.prefix_len());
                self.networks.entry(network.trunc()).or_default()
            }
            Target::Jti(id) => self.token_ids.entry(id).or_default(),
            Target::Sub(subject) => self.subjects.entry(subject).or_default(),
            Target::Stream(stream) => self.streams.entry(stream).or_default(),
            Target::Streams(pattern) => self.patterns.entry(pattern).or_default(),
            Target::Viewer(viewer) => self.viewers.entry(viewer).or_default(),
        };
        *held = until.max(*held);
    }

    pub fn is_empty(&self) -> bool {
        self.networks.len() + self.token_ids.len() + self.subjects.len() + self.viewers.len() == 0
            && !self.has_streams()
    }

    pub fn has_streams(&self) -> bool {
        !self.streams.is_empty() || !self.patterns.is_empty()
    }

    pub fn pattern_count(&self) -> usize {
        self.patterns.len()
    }

    /// A stream's ban covers what is made of it.
    pub fn forbid_stream(&self, stream: &StreamId, unix_millis: u64) -> bool {
        if !self.has_streams() {
            return false;
        }
        let origin = origin_of(stream);
        [stream, &origin].into_iter().any(|name| self.streams.get(name).is_some_and(|until| *until > unix_millis))
            || self.patterns.iter().any(|(text, until)| *until > unix_millis && pattern::matches(text, origin.as_str()))
    }

    pub fn forbid(&self, address: IpAddr, stream: &StreamId, admission: &Admission, unix_millis: u64) -> bool {
        let holds = |until: Option<&u64>| until.is_some_and(|until| *until > unix_millis);
        let mut networks = self.prefix_lengths.iter().filter_map(|bits| IpNet::new(address.to_canonical(), *bits).ok());
        networks.any(|network| holds(self.networks.get(&network.trunc())))
            || self.forbid_stream(stream, unix_millis)
            || admission.viewer.is_some_and(|viewer| holds(self.viewers.get(&viewer)))
            || admission.identity.as_ref().is_some_and(|identity| {
                holds(self.token_ids.get(&identity.token_id))
                    || identity.subject.as_ref().is_some_and(|subject| holds(self.subjects.get(subject)))
            })
    }
}
