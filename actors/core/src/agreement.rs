//! Compares the settings in which all nodes must agree, and closes what a difference would open.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use arc_swap::{ArcSwap, Guard};
use tokio::sync::broadcast::error::RecvError;
use weir_cluster::{Cluster, Event, Member, SharedSettings};
use weir_config::{HttpUrl, Settings};
use weir_protocol::{
    Instance,
    auth::{Action, Elsewhere, Keyring},
    digest,
};

use crate::task;

pub const BUCKET: &str = "s3.bucket";
pub(crate) const KEY_SERVER: &str = "drm.cpix_url";
const PLAY_VERIFICATION: &str = "play_verification.url";
const KEY_VERIFICATION: &str = "key_verification.url";
/// These must agree within a site only.
const OF_ONE_SITE: [&str; 2] = ["site.name", "site.peers"];
/// Enough to notice another secret, and too few to check a guess against.
const SECRET_DIGITS: usize = 4;
const VALUE_DIGITS: usize = 12;

pub fn shared_settings(settings: &Settings) -> SharedSettings {
    let url = |url: &Option<HttpUrl>| url.as_ref().map(|url| url.0.to_string());
    let flag = |is_on: bool| is_on.then(String::new);
    let provider = (url(&settings.jwks_url), &settings.jwks_issuer, &settings.jwks_audience);
    let values = [
        ("public_play", flag(settings.public_play)),
        ("jwks", settings.has_public_keys().then(|| serde_json::json!(provider).to_string())),
        ("end_expired_sessions", flag(settings.end_expired_sessions)),
        (PLAY_VERIFICATION, url(&settings.play_verification_url)),
        (KEY_VERIFICATION, url(&settings.key_verification_url)),
        ("event_callback.url", url(&settings.event_callback_url)),
        ("stream_events.url", url(&settings.stream_events_url)),
        (BUCKET, settings.s3_bucket.as_ref().map(|name| url(&settings.s3_endpoint).unwrap_or_default() + name)),
        ("rules", settings.rules.as_ref().map(|rules| canonical_json(rules.expose()))),
        ("hls.target_duration", Some(settings.hls_target_duration.as_secs().to_string())),
        ("site.name", settings.site_name.clone().map(|name| name.0)),
        (
            "site.peers",
            Some(settings.site_peers.0.iter().map(|url| url.as_str()).collect())
                .filter(|urls: &String| !urls.is_empty()),
        ),
        (KEY_SERVER, url(&settings.drm_cpix_url)),
        ("geoip.file", flag(settings.geoip_file.is_some())),
        // Left out at its default, which nodes that cannot encrypt then agree with.
        (
            "drm.key_period",
            Some(settings.drm_key_period.as_secs()).filter(|own| *own != 3600).map(|own| own.to_string()),
        ),
        ("usage.period", Some(settings.usage_period.as_secs().to_string())),
        ("usage.retention", Some(settings.usage_retention.0.as_secs().to_string())),
    ];
    let secrets = [
        ("push_secret", settings.push_secrets()),
        ("pull_secret", settings.pull_secrets()),
        ("jwt_secret", settings.jwt_secrets()),
    ];
    let values = values.into_iter().map(|(name, value)| (name, Vec::from_iter(value), VALUE_DIGITS));
    let all = values.chain(secrets.into_iter().map(|(name, secrets)| (name, secrets, SECRET_DIGITS)));
    let fingerprints = all.filter(|(_, values, _)| !values.is_empty()).map(|(name, values, digits)| {
        (name.into(), values.iter().map(|value| digest(value)[..digits].into()).collect())
    });
    let takes_any_token = !settings.jwt_secrets().is_empty() || settings.has_public_keys();
    SharedSettings {
        fingerprints: fingerprints.collect(),
        guards_play: !settings.public_play && (takes_any_token || !settings.pull_secrets().is_empty()),
        guards_publish: settings.publish && (takes_any_token || !settings.push_secrets().is_empty()),
    }
}

fn canonical_json(text: &str) -> String {
    let mut value: serde_json::Value = serde_json::from_str(text).unwrap_or_default();
    value.sort_all_objects();
    value.to_string()
}

/// How the other nodes' settings stand to this one's.
#[derive(Default)]
pub struct Comparison {
    /// Each setting that differs, with the nodes that have another value.
    pub differences: BTreeMap<String, Vec<Member>>,
    /// The nodes of other sites that store elsewhere, as each site may.
    other_buckets: BTreeSet<Instance>,
    /// The nodes that ask for a token where this one would not.
    play_guards: Vec<Instance>,
    publish_guards: Vec<Instance>,
    /// The nodes that put viewers to the application as this one does, or in any way if this one does not.
    pub approvers: Vec<Instance>,
}

impl Comparison {
    fn of(me: &Member, mut peers: Vec<Member>) -> Self {
        let own = me.settings.clone().unwrap_or_default();
        let mut comparison = Self::default();
        // A restarted node's earlier run holds its lease for a few seconds more.
        peers.retain(|peer| peer.id != me.id || peer.is_abroad());
        peers.sort_by_key(|peer| (peer.is_abroad(), peer.draining));
        for peer in &peers {
            let Some(theirs) = &peer.settings else { continue };
            for name in BTreeSet::from_iter(own.fingerprints.keys().chain(theirs.fingerprints.keys())) {
                if agree(&own, theirs, name) || peer.is_abroad() && OF_ONE_SITE.contains(&name.as_str()) {
                    continue;
                }
                if peer.is_abroad() && name == BUCKET {
                    comparison.other_buckets.insert(peer.instance);
                } else {
                    comparison.differences.entry(name.clone()).or_default().push(peer.clone());
                }
            }
            if theirs.guards_play && !own.guards_play {
                comparison.play_guards.push(peer.instance);
            }
            if theirs.guards_publish && !own.guards_publish {
                comparison.publish_guards.push(peer.instance);
            }
            let has_hook = |settings: &SharedSettings| settings.fingerprints.contains_key(PLAY_VERIFICATION);
            if has_hook(theirs) && (!has_hook(&own) || agree(&own, theirs, PLAY_VERIFICATION)) {
                comparison.approvers.push(peer.instance);
            }
        }
        comparison
    }

    pub fn guards(&self, action: Action) -> &[Instance] {
        if action == Action::Play { &self.play_guards } else { &self.publish_guards }
    }

    /// The same with the nodes' names.
    pub fn named_differences(&self) -> BTreeMap<String, Vec<String>> {
        let names =
            |nodes: &[Member]| BTreeSet::from_iter(nodes.iter().map(|node| node.id.clone())).into_iter().collect();
        self.differences.iter().map(|(setting, nodes)| (setting.clone(), names(nodes))).collect()
    }
}

/// During a rotation, two nodes agree on a secret as long as they both take one of its values.
fn agree(own: &SharedSettings, theirs: &SharedSettings, name: &str) -> bool {
    let both = own.fingerprints.get(name).zip(theirs.fingerprints.get(name));
    both.is_some_and(|(own, theirs)| own.iter().any(|fingerprint| theirs.contains(fingerprint)))
}

/// A handle on the latest [`Comparison`].
#[derive(Clone)]
pub struct Agreement(Arc<ArcSwap<Comparison>>);

impl Agreement {
    /// Also keeps `keys` told of what the other nodes guard.
    pub(crate) fn start(cluster: &Cluster, keys: Arc<ArcSwap<Keyring>>) -> Self {
        let agreement = Self(Arc::default());
        let mut events = cluster.events();
        agreement.compare(cluster, &keys);
        let (following, cluster) = (agreement.clone(), cluster.clone());
        task::spawn(async move {
            loop {
                match events.recv().await {
                    Ok(Event::Member(_) | Event::Left(_) | Event::Sites) | Err(RecvError::Lagged(_)) => {
                        following.compare(&cluster, &keys)
                    }
                    Ok(_) => {}
                    Err(RecvError::Closed) => return,
                }
            }
        });
        agreement
    }

    pub fn current(&self) -> Guard<Arc<Comparison>> {
        self.0.load()
    }

    pub fn differs_in(&self, setting: &str) -> bool {
        self.current().differences.contains_key(setting)
    }

    pub fn differs_from(&self, node: &Member, setting: &str) -> bool {
        let current = self.current();
        setting == BUCKET && current.other_buckets.contains(&node.instance)
            || current
                .differences
                .get(setting)
                .is_some_and(|nodes| nodes.iter().any(|other| other.instance == node.instance))
    }

    fn compare(&self, cluster: &Cluster, keys: &ArcSwap<Keyring>) {
        let me = cluster.me();
        let comparison = Arc::new(Comparison::of(&me, [cluster.peers(), cluster.abroad()].concat()));
        let has_key_check = me.settings.is_some_and(|own| own.fingerprints.contains_key(KEY_VERIFICATION));
        let elsewhere = Elsewhere {
            guards_play: !comparison.play_guards.is_empty(),
            guards_publish: !comparison.publish_guards.is_empty(),
            checks_keys: !has_key_check && comparison.differences.contains_key(KEY_VERIFICATION),
        };
        let now = comparison.named_differences();
        let before = self.0.swap(comparison).named_differences();
        if keys.load().elsewhere != elsewhere {
            keys.rcu(|held| Keyring { elsewhere, ..Keyring::clone(held) });
        }
        for (setting, nodes) in now.iter().filter(|(setting, nodes)| before.get(*setting) != Some(nodes)) {
            tracing::warn!(setting, ?nodes, "other nodes have another value of a setting in which all must agree");
        }
        for setting in before.keys().filter(|setting| !now.contains_key(*setting)) {
            tracing::info!(setting, "all nodes agree in a setting again");
        }
    }
}
