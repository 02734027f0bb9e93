//! The settings of the node as a whole. Those of one face are declared beside it.

use std::{
    num::{NonZeroU32, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use crate::{
    Bandwidth, Capacity, Encoding, HttpUrl, Listen, Location, LogFormat, LogLevel, Networks, RedisUrl, Retention,
    Secret, ServerUrls, SiteName, Size, Timeout, WebsocketUrl, Word,
};

crate::settings!(Settings {
    /// Address for clients and other nodes, over HTTP and ws
    listen: Listen = "listen", "127.0.0.1:8080";
    /// Address for the same over TLS
    tls_listen: Listen = "tls.listen", "off";
    /// PEM file with the certificate chain; read again when it changes
    tls_cert: Option<PathBuf> = "tls.cert", "";
    /// PEM file with the private key
    tls_key: Option<PathBuf> = "tls.key", "";
    /// Address for the admin API and metrics
    admin_listen: Listen = "admin.listen", "127.0.0.1:9090";
    /// PEM file with a certificate chain, with which the admin listener speaks only TLS
    admin_tls_cert: Option<PathBuf> = "admin.tls_cert", "";
    /// PEM file with its private key
    admin_tls_key: Option<PathBuf> = "admin.tls_key", "";
    /// Bearer token for the admin listener; required off loopback
    admin_token: Option<Secret> = "admin.token", "";
    /// An earlier admin token that is still accepted
    admin_token_previous: Option<Secret> = "admin.token_previous", "";
    /// A second token, which only reads and sees no secrets
    admin_read_token: Option<Secret> = "admin.read_token", "";
    /// The folder for recordings, previews and video on demand
    data_dir: PathBuf = "data_dir", "./data";
    /// Worker threads; unset follows the CPU quota
    workers: Option<NonZeroUsize> = "workers", "";
    /// This node's name; unset is the host name and port
    node_id: Option<String> = "node.id", "";
    /// The URL at which players reach the cluster, for the console; unset is this node's own port
    public_url: Option<HttpUrl> = "public_url", "";
    /// The same for streamers, such as rtmp://live.example.com
    public_rtmp_url: Option<String> = "public_rtmp_url", "";
    /// The URL at which other nodes reach this one; unset follows the listener
    advertise_url: Option<WebsocketUrl> = "advertise_url", "";
    /// The URL at which clients reach this one node; without it, `/route/` sends nobody here
    node_public_url: Option<HttpUrl> = "node.public_url", "";
    /// What this node can send, such as 10Gbit; `/route/` passes it over from 85% of that
    node_bandwidth: Option<Bandwidth> = "node.bandwidth", "";

    /// The name of this cluster among the sites of a network
    site_name: Option<SiteName> = "site.name", "";
    /// URLs of nodes or balancers in the other sites
    site_peers: ServerUrls = "site.peers", "";
    /// Signs the links between sites; the same in all of them
    site_secret: Option<Secret> = "site.secret", "";
    /// Another value that is accepted too
    site_secret_previous: Option<Secret> = "site.secret_previous", "";
    /// Link to other sites without TLS, over a network that is private
    site_allow_plain: bool = "site.allow_plain", "false";
    /// Addresses and networks of the clients that are nearest to this site
    site_networks: Networks = "site.networks", "";
    /// Where this site is, as latitude,longitude
    site_location: Option<Location> = "site.location", "";

    /// The cluster's Redis; unset runs the node alone
    redis_url: Option<RedisUrl> = "redis.url", "";
    /// ACL user, in place of the one in the URL
    redis_username: Option<String> = "redis.username", "";
    /// Password, in place of the one in the URL
    redis_password: Option<Secret> = "redis.password", "";
    /// ACL user on the Sentinels
    redis_sentinel_username: Option<String> = "redis.sentinel_username", "";
    /// Password of the Sentinels
    redis_sentinel_password: Option<Secret> = "redis.sentinel_password", "";
    /// Starts every key and channel, so that clusters can share a Redis
    redis_prefix: String = "redis.prefix", "weir";
    /// PEM file with the authorities to trust for Redis, in place of the system's
    redis_ca_file: Option<PathBuf> = "redis.ca_file", "";
    /// PEM file with the client certificate to show to Redis
    redis_cert_file: Option<PathBuf> = "redis.cert_file", "";
    /// PEM file with that certificate's key
    redis_key_file: Option<PathBuf> = "redis.key_file", "";

    /// Stands in for each of the four secrets below that is unset
    secret: Option<Secret> = "secret", "";
    /// An earlier value that is still accepted
    secret_previous: Option<Secret> = "secret_previous", "";
    /// Signs tokens with the subject `PUSH:<stream>`
    push_secret: Option<Secret> = "push_secret", "";
    /// An earlier value that is still accepted
    push_secret_previous: Option<Secret> = "push_secret_previous", "";
    /// Signs tokens with the subject `PULL:<stream>`
    pull_secret: Option<Secret> = "pull_secret", "";
    /// An earlier value that is still accepted
    pull_secret_previous: Option<Secret> = "pull_secret_previous", "";
    /// Signs tokens with the subject `stream_publish` or `stream_play`
    jwt_secret: Option<Secret> = "jwt_secret", "";
    /// An earlier value that is still accepted
    jwt_secret_previous: Option<Secret> = "jwt_secret_previous", "";
    /// Signs the tokens of streaming servers and encoders
    control_secret: Option<Secret> = "control_secret", "";
    /// An earlier value that is still accepted
    control_secret_previous: Option<Secret> = "control_secret_previous", "";
    /// Let anyone play without a token
    public_play: bool = "public_play", "false";
    /// Take publishers on this node
    publish: bool = "publish", "true";
    /// Listen off loopback although anyone can publish without a token
    allow_open_publish: bool = "allow_open_publish", "false";
    /// The identity provider's public keys, for tokens signed with RS256, ES256 or EdDSA
    jwks_url: Option<HttpUrl> = "jwks.url", "";
    /// The same from a file, as a JWKS or in PEM; read again when it changes
    jwks_file: Option<PathBuf> = "jwks.file", "";
    /// What such a token must have in `iss`
    jwks_issuer: Option<String> = "jwks.issuer", "";
    /// What it must have in `aud`
    jwks_audience: Option<String> = "jwks.audience", "";
    /// How often the provider's keys are fetched
    jwks_refresh: Duration = "jwks.refresh", "5m";
    /// Close a session when its token expires
    end_expired_sessions: bool = "end_expired_sessions", "false";
    /// The application's webhook that approves each viewer
    play_verification_url: Option<HttpUrl> = "play_verification.url", "";
    /// The application's webhook that hears when any stream starts and ends
    stream_events_url: Option<HttpUrl> = "stream_events.url", "";
    /// Signs the calls to both of these
    webhook_secret: Option<Secret> = "webhook.secret", "";
    /// A database of countries in MaxMind's format, for rules with `countries`; read again when it changes
    geoip_file: Option<PathBuf> = "geoip.file", "";
    /// How long an encrypted stream keeps one key; the same on every node
    drm_key_period: Duration = "drm.key_period", "1h";
    /// The CPIX server that has the keys for `cbcs`; unset, the nodes make them and serve ClearKey
    drm_cpix_url: Option<HttpUrl> = "drm.cpix_url", "";
    /// The Authorization header to send to it
    drm_cpix_authorization: Option<Secret> = "drm.cpix_authorization", "";
    /// The DRM systems that it is asked for
    drm_systems: String = "drm.systems", "widevine,playready,fairplay";
    /// How long usage is kept; 0s keeps none
    usage_retention: Retention = "usage.retention", "35d";
    /// The finest step of usage in time; the same on every node
    usage_period: Duration = "usage.period", "1h";
    /// How much of the data folder usage may take, before its oldest periods are dropped
    usage_max_size: Size = "usage.max_size", "256MiB";
    /// A file that gets a line of JSON for each session that ends, or - for standard output
    access_log: Option<PathBuf> = "access_log", "";

    /// The largest fragment
    fragments_max_size: Size = "fragments.max_size", "50MiB";
    /// Buffered fragments that a new viewer gets first
    fragments_buffer: usize = "fragments.buffer", "10";
    /// How long viewers wait for a source that vanished
    grace: Duration = "grace", "10s";
    /// How far back a live stream can be played, as far as the memory budget allows
    live_window: Duration = "live.window", "60s";
    /// How far a viewer whose link is too slow may fall back before it skips to live
    live_max_lag: Timeout = "live.max_lag", "15s";
    /// How long frames may wait to be read and sent together. By default it follows the load
    live_batch: Option<Duration> = "live.batch", "";
    /// The longest HLS segment, in whole seconds; the same on every node
    hls_target_duration: Duration = "hls.target_duration", "4s";
    /// The program that converts audio and encodes, or off
    ffmpeg: PathBuf = "ffmpeg", "ffmpeg";
    /// How many live streams may have their audio converted by ffmpeg at once
    max_converters: usize = "max_converters", "32";
    /// Memory that all stream buffers share
    memory_budget: Size = "memory_budget", "1GiB";
    /// Servers to ask for streams that this cluster lacks; the next is asked when one fails
    relay_upstream: ServerUrls = "relay.upstream", "";
    /// Relays of one stream that this node feeds before it sends others further down
    relay_fanout: NonZeroUsize = "relay.fanout", "16";
    /// How long a relay stays open without viewers
    relay_idle: Duration = "relay.idle", "30s";

    /// What happens to which streams: `[[rules]]` in a file, and elsewhere a JSON list
    rules: Option<Secret> = "rules", "";
    /// How long an on-demand source is still pulled after its last viewer
    source_idle: Timeout = "source.idle", "10s";
    /// How long a source may be silent before its backup takes over
    backup_silence: Timeout = "backup.silence", "2s";
    /// How long a source must then send without a break to get its stream back
    backup_steady: Duration = "backup.steady", "5s";
    /// on: a channel needs an encoder; off: it gets none; auto: it needs one if the cluster has any
    encoding: Encoding = "encoding", "auto";
    /// What to encode when there is no application to ask
    channel_resolutions: String = "channel.resolutions", "ORIGINAL";
    /// Whether to record then
    channel_record: bool = "channel.record", "false";
    /// Which previews to make then, such as 256x144,3
    channel_previews: String = "channel.previews", "";
    /// The application's webhook that approves keys
    key_verification_url: Option<HttpUrl> = "key_verification.url", "";
    /// The Authorization header to send to it
    key_verification_authorization: Option<Secret> = "key_verification.authorization", "";
    /// The application's webhook for events
    event_callback_url: Option<HttpUrl> = "event_callback.url", "";
    /// The Authorization header to send to it
    event_callback_authorization: Option<Secret> = "event_callback.authorization", "";
    /// The Authorization header that /commands requires; unset refuses everyone
    commands_authorization: Option<Secret> = "commands.authorization", "";
    /// The coordinator for this process's workers; unset is the node itself
    control_url: Option<WebsocketUrl> = "control.url", "";
    /// Jobs for this process's encoder: a number, auto (one per core, or off without ffmpeg), unlimited or off
    encoder_capacity: Capacity = "encoder.capacity", "auto";
    /// ffmpeg's H.264 encoder
    encoder_codec: Word = "encoder.codec", "libx264";
    /// That encoder's preset
    encoder_preset: Word = "encoder.preset", "veryfast";
    /// Encode a stream for WebRTC viewers who cannot play its video
    encoder_realtime: bool = "encoder.realtime", "true";
    /// The node to push renditions to; unset is the encoder's own, or its coordinator
    encoder_cdn_url: Option<WebsocketUrl> = "encoder.cdn_url", "";
    /// A longer break in a stream starts a new recording
    recording_max_break: Duration = "recording.max_break", "30s";
    /// The most that recordings may take in the data folder; the oldest are deleted. Unset deletes none
    recording_max_size: Option<Size> = "recording.max_size", "";
    /// Whether the data folder outlasts this node. If not, the node records only to a bucket
    storage_lasts: bool = "storage.lasts", "true";
    /// Record to a data folder that does not last, and accept the loss
    storage_ephemeral: bool = "storage.ephemeral", "false";
    /// The bucket for recordings and previews; unset keeps them in the data folder
    s3_bucket: Option<String> = "s3.bucket", "";
    /// The storage's URL; unset is Amazon's for the region
    s3_endpoint: Option<HttpUrl> = "s3.endpoint", "";
    /// The bucket's region
    s3_region: String = "s3.region", "us-east-1";
    /// The access key's id
    s3_access_key: Option<String> = "s3.access_key", "";
    /// Its secret
    s3_secret_key: Option<Secret> = "s3.secret_key", "";
    /// Its session token, if the key is a temporary one
    s3_session_token: Option<Secret> = "s3.session_token", "";
    /// A file with a web identity token, to use in place of a key
    s3_web_identity_token_file: Option<PathBuf> = "s3.web_identity_token_file", "";
    /// The role that this token is traded for
    s3_role_arn: Option<String> = "s3.role_arn", "";
    /// Where it is traded; unset is Amazon's service for the region
    s3_sts_endpoint: Option<HttpUrl> = "s3.sts_endpoint", "";
    /// How much may wait in the data folder for the bucket to take it
    s3_spool_size: Size = "s3.spool_size", "1GiB";

    /// Open connections per client address; 0 is unlimited
    limit_connections: u32 = "limit.connections", "0";
    /// New connections per second and client address; 0 is unlimited
    limit_rate: u32 = "limit.rate", "0";
    /// New connections that an address may make at once beyond its rate
    limit_burst: u32 = "limit.burst", "0";
    /// Addresses and networks without limits
    limit_exempt: Networks = "limit.exempt", "";
    /// Open connections in all; unset follows the file descriptor limit
    limit_total: Option<NonZeroU32> = "limit.total", "";
    /// How long a media client may send nothing or read nothing; heartbeats and its first message are due in half that time
    limit_silence: Timeout = "limit.silence", "60s";
    /// Proxies whose word on the client's address is believed
    proxy_trusted: Networks = "proxy.trusted", "";
    /// Trusted proxies send a PROXY protocol header instead of X-Forwarded-For
    proxy_protocol: bool = "proxy.protocol", "false";

    /// How long a draining node still takes clients after it stops being ready
    drain_delay: Duration = "drain.delay", "3s";
    /// The time over which a draining node then closes its clients
    drain_period: Duration = "drain.period", "10s";
    /// off, error, warn, info, debug or trace
    log_level: LogLevel = "log.level", "info";
    /// text or json
    log_format: LogFormat = "log.format", "text";
});

impl Settings {
    /// The secrets for `PUSH:` tokens: the one that signs, then those that are still accepted.
    pub fn push_secrets(&self) -> Vec<String> {
        self.rotation(&self.push_secret, &self.push_secret_previous)
    }

    pub fn pull_secrets(&self) -> Vec<String> {
        self.rotation(&self.pull_secret, &self.pull_secret_previous)
    }

    pub fn jwt_secrets(&self) -> Vec<String> {
        self.rotation(&self.jwt_secret, &self.jwt_secret_previous)
    }

    pub fn control_secrets(&self) -> Vec<String> {
        self.rotation(&self.control_secret, &self.control_secret_previous)
    }

    pub fn site_secrets(&self) -> Vec<String> {
        exposed(&[&self.site_secret, &self.site_secret_previous])
    }

    pub fn admin_scheme(&self) -> &'static str {
        if self.admin_tls_cert.is_some() { "https" } else { "http" }
    }

    pub fn admin_tokens(&self) -> Vec<String> {
        exposed(&[&self.admin_token, &self.admin_token_previous])
    }

    pub fn has_public_keys(&self) -> bool {
        self.jwks_url.is_some() || self.jwks_file.is_some()
    }

    pub fn hls_target_micros(&self) -> i64 {
        self.hls_target_duration.as_micros() as i64
    }

    fn rotation(&self, current: &Option<Secret>, previous: &Option<Secret>) -> Vec<String> {
        match current {
            Some(_) => exposed(&[current, previous]),
            None => exposed(&[&self.secret, &self.secret_previous, previous]),
        }
    }
}

fn exposed(secrets: &[&Option<Secret>]) -> Vec<String> {
    secrets.iter().copied().flatten().map(|secret| secret.expose().to_owned()).collect()
}
