//! The bans that are in force, in a form that is quick to ask.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_protocol::{Digest, StreamId, auth::origin_of};

use super::admission::Admission;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Target {
    Address(IpNet),
    Jti(String),
    Sub(String),
    Stream(StreamId),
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
    viewers: HashMap<Digest, u64>,
}

impl Bans {
    pub fn insert(&mut self, target: Target, until: u64) {
        match target {
            Target::Address(network) => {
                self.prefix_lengths.insert(network.prefix_len());
                self.networks.insert(network.trunc(), until)
            }
            Target::Jti(id) => self.token_ids.insert(id, until),
            Target::Sub(subject) => self.subjects.insert(subject, until),
            Target::Stream(stream) => self.streams.insert(stream, until),
            Target::Viewer(viewer) => self.viewers.insert(viewer, until),
        };
    }

    pub fn is_empty(&self) -> bool {
        self.networks.len() + self.token_ids.len() + self.subjects.len() + self.streams.len() + self.viewers.len() == 0
    }

    pub fn forbid(&self, address: IpAddr, stream: &StreamId, admission: &Admission, unix_millis: u64) -> bool {
        let holds = |until: Option<&u64>| until.is_some_and(|until| *until > unix_millis);
        let mut networks = self.prefix_lengths.iter().filter_map(|bits| IpNet::new(address.to_canonical(), *bits).ok());
        networks.any(|network| holds(self.networks.get(&network.trunc())))
            || !self.streams.is_empty()
                && (holds(self.streams.get(stream)) || holds(self.streams.get(&origin_of(stream))))
            || admission.viewer.is_some_and(|viewer| holds(self.viewers.get(&viewer)))
            || admission.identity.as_ref().is_some_and(|identity| {
                holds(self.token_ids.get(&identity.token_id))
                    || identity.subject.as_ref().is_some_and(|subject| holds(self.subjects.get(subject)))
            })
    }
}
