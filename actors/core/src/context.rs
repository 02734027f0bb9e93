//! The services that the actors of one node share. It holds no actor, and faces do not see it.

use std::{sync::Arc, time::SystemTime};

use arc_swap::ArcSwap;
use tokio::sync::{Semaphore, SetOnce};
use weir_cluster::Cluster;
use weir_config::Settings;
use weir_protocol::{
    Instance,
    auth::{Keyring, Provider, PublicKeys},
};

use crate::{
    agreement::Agreement, budget::Budget, clock, demands::Demands, drain::Drain, encoders::Encoders, feed::Storage,
    ffmpeg::Ffmpeg, key_salts::KeySalts, ledger::Ledger, metrics::Metrics, peers::Peers, rules::Rules, sites::Sites,
    subscriber::OpenFiles, workers::Workers,
};

/// They take about two thirds of its time.
const OPUS_STREAMS_PER_WORKER: usize = 64;

/// The current keys. They are replaced when a secret is rotated.
pub type Keys = Arc<ArcSwap<Keyring>>;

pub struct NodeContext {
    pub settings: Settings,
    pub instance: Instance,
    pub started: SystemTime,
    pub cluster: Cluster,
    pub peers: Peers,
    pub sites: Sites,
    pub keys: Keys,
    pub agreement: Agreement,
    pub rules: Rules,
    pub key_salts: KeySalts,
    /// Set once the node knows its cluster's bans, rules and guards. Until then it lets nobody in.
    pub informed: SetOnce<()>,
    pub metrics: Metrics,
    pub ledger: Ledger,
    pub drain: Drain,
    pub demands: Demands,
    pub encoders: Arc<Encoders>,
    pub workers: Workers,
    /// Unset if the node has none.
    pub ffmpeg: Option<Ffmpeg>,
    pub(crate) storage: Storage,
    pub(crate) open_files: OpenFiles,
    /// One for each ffmpeg that may convert audio or make a picture.
    pub converter_slots: Arc<Semaphore>,
    /// One for each stream whose AAC the workers may convert to Opus.
    pub(crate) opus_slots: Arc<Semaphore>,
}

impl NodeContext {
    pub fn new(settings: Settings, cluster: Cluster, workers: Workers) -> Arc<Self> {
        let keys = Arc::new(ArcSwap::from_pointee(keyring(&settings)));
        let sites = Sites::new(&settings, &cluster);
        Arc::new(Self {
            instance: cluster.me().instance,
            started: clock::system_time(),
            agreement: Agreement::start(&cluster, keys.clone()),
            keys,
            rules: Rules::start(&settings, &cluster),
            key_salts: KeySalts::start(&settings, &cluster),
            informed: SetOnce::new(),
            peers: Peers::new(cluster.clone(), sites.clone()),
            sites,
            metrics: Metrics::default(),
            ledger: Ledger::default(),
            demands: Demands::default(),
            encoders: Encoders::new(cluster.me().instance, settings.encoder_realtime),
            drain: Drain::new(cluster.clone()),
            storage: Storage::new(&settings),
            open_files: OpenFiles::default(),
            converter_slots: Semaphore::new(settings.max_converters.min(Semaphore::MAX_PERMITS)).into(),
            opus_slots: Semaphore::new(OPUS_STREAMS_PER_WORKER * workers.all().len()).into(),
            ffmpeg: Ffmpeg::find(&settings.ffmpeg),
            workers,
            cluster,
            settings,
        })
    }

    pub fn budget(&self) -> &Arc<Budget> {
        &self.storage.budget
    }
}

/// It has no public key yet.
pub fn keyring(settings: &Settings) -> Keyring {
    Keyring {
        push: settings.push_secrets(),
        pull: settings.pull_secrets(),
        jwt: settings.jwt_secrets(),
        control: settings.control_secrets(),
        public: settings.has_public_keys().then(|| PublicKeys::unknown(provider(settings)).into()),
        public_play: settings.public_play,
        publishing_off: !settings.publish,
        ..Keyring::default()
    }
}

pub fn provider(settings: &Settings) -> Provider {
    Provider { issuer: settings.jwks_issuer.clone(), audience: settings.jwks_audience.clone() }
}
