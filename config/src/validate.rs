//! Rules that span settings.

use crate::{Errors, Listen, Settings};

const FLEETING_STORAGE: &str = "recordings would be lost with this node's data folder; set s3.bucket, or give it a \
    folder that lasts (storage.existingClaim in Helm), or accept the loss with storage.ephemeral";

/// A previous secret without a current one would become the one that signs.
pub(crate) fn rotations(settings: &Settings) -> Vec<String> {
    let shared = settings.secret.is_some();
    [
        ("admin.token", &settings.admin_token_previous, settings.admin_token.is_some()),
        ("site.secret", &settings.site_secret_previous, settings.site_secret.is_some()),
        ("secret", &settings.secret_previous, shared),
        ("push_secret", &settings.push_secret_previous, shared || settings.push_secret.is_some()),
        ("pull_secret", &settings.pull_secret_previous, shared || settings.pull_secret.is_some()),
        ("jwt_secret", &settings.jwt_secret_previous, shared || settings.jwt_secret.is_some()),
        ("control_secret", &settings.control_secret_previous, shared || settings.control_secret.is_some()),
    ]
    .into_iter()
    .filter(|(_, previous, has_current)| previous.is_some() && !has_current)
    .map(|(key, ..)| format!("{key}_previous is set without {key}; set {key} to the new value"))
    .collect()
}

impl Settings {
    /// `rtmp` is the RTMP listener and the RTMPS listener.
    pub fn check_for_serving(
        &self,
        [rtmp, rtmps]: [Listen; 2],
        [rtsp, rtsps]: [Listen; 2],
        srt: Listen,
    ) -> Result<(), Errors> {
        let open_publish =
            self.publish && self.push_secrets().is_empty() && self.jwt_secrets().is_empty() && !self.has_public_keys();
        // An application or another coordinator checks the keys of channels.
        let open_channels = self.key_verification_url.is_none() && self.control_url.is_none();
        let exposed = self.listen.is_exposed()
            || self.tls_listen.is_exposed()
            || [srt, rtsp, rtsps].iter().any(|listen| listen.is_exposed())
            || open_channels && (rtmp.is_exposed() || rtmps.is_exposed());
        let rules = [
            (
                self.listen.0.is_none() && self.tls_listen.0.is_none(),
                "listen and tls.listen are both off; set WEIR_LISTEN or WEIR_TLS_LISTEN",
            ),
            (
                self.tls_listen.0.or(rtmps.0).or(rtsps.0).is_some()
                    && (self.tls_cert.is_none() || self.tls_key.is_none()),
                "tls.listen, rtmp.tls_listen and rtsp.tls_listen need a certificate; set WEIR_TLS_CERT and WEIR_TLS_KEY",
            ),
            (
                exposed && open_publish && !self.allow_open_publish,
                "anyone who reaches this listener could publish; set WEIR_SECRET or PUSH_SECRET, listen on \
                 127.0.0.1, or pass --allow-open-publish",
            ),
            (
                self.admin_listen.is_exposed() && self.admin_token.is_none(),
                "admin.listen is off loopback without a token; set WEIR_ADMIN_TOKEN",
            ),
            (
                self.admin_tls_cert.is_some() != self.admin_tls_key.is_some(),
                "set both admin.tls_cert and admin.tls_key, or neither",
            ),
            (
                self.proxy_protocol && self.proxy_trusted.is_empty(),
                "proxy.protocol is on but no proxy is trusted; set WEIR_PROXY_TRUSTED",
            ),
            (
                self.admin_read_token.is_some() && self.admin_token.is_none(),
                "admin.read_token limits nobody while the API is open; set WEIR_ADMIN_TOKEN too",
            ),
            (
                self.drm_key_period.as_secs() == 0 || self.drm_key_period.subsec_nanos() > 0,
                "drm.key_period must be whole seconds, such as 1h",
            ),
            (self.jwks_refresh.as_secs() == 0, "jwks.refresh must be at least 1s"),
            (self.jwks_url.is_some() && self.jwks_file.is_some(), "set jwks.url or jwks.file, not both"),
            (
                !self.has_public_keys() && (self.jwks_issuer.is_some() || self.jwks_audience.is_some()),
                "jwks.issuer and jwks.audience apply to public keys; set WEIR_JWKS_URL or WEIR_JWKS_FILE",
            ),
            (
                self.jwks_url.is_some() && self.jwks_issuer.is_none() && self.jwks_audience.is_none(),
                "jwks.url would take any token that the provider signs, also for its other customers; set \
                 WEIR_JWKS_AUDIENCE or WEIR_JWKS_ISSUER",
            ),
            (
                self.stream_events_url.is_some() && self.webhook_secret.is_none(),
                "stream events are signed; set WEIR_WEBHOOK_SECRET",
            ),
            (
                self.usage_period.subsec_nanos() > 0 || 86_400u64.checked_rem(self.usage_period.as_secs()) != Some(0),
                "usage.period must divide a day, such as 5m or 1h",
            ),
            (
                self.site_name.is_none() && (self.site_secret.is_some() || !self.site_peers.0.is_empty()),
                "a site needs a name; set WEIR_SITE_NAME",
            ),
            (
                self.site_secret.is_none() && !self.site_peers.0.is_empty(),
                "links between sites are signed; set WEIR_SITE_SECRET to the same in every site",
            ),
            (
                self.site_peers.has_exposed_plain() && !self.site_allow_plain,
                "site.peers has a URL that leaves this machine without TLS; use wss://, or set WEIR_SITE_ALLOW_PLAIN \
                 if the network is private",
            ),
            (self.live_window.as_secs() > 86_400, "live.window must be at most 24h"),
            (self.live_batch.is_some_and(|batch| batch.as_millis() > 500), "live.batch must be at most 500ms"),
            (
                self.redis_prefix.is_empty() || self.redis_prefix.contains(['{', '}']),
                "redis.prefix must be a name without braces, such as weir",
            ),
        ];
        check(rules.into_iter().chain(self.storage_rules()))
    }

    /// Whether what this node records is kept, or its loss was accepted. The error names the remedy.
    pub fn may_record(&self) -> Result<(), &'static str> {
        if self.s3_bucket.is_some() || self.storage_lasts || self.storage_ephemeral {
            Ok(())
        } else {
            Err(FLEETING_STORAGE)
        }
    }

    pub fn check_for_storing(&self) -> Result<(), Errors> {
        check(self.storage_rules())
    }

    fn storage_rules(&self) -> [(bool, &'static str); 7] {
        let is_name = |name: &str| {
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
        };
        [
            (self.channel_record && self.may_record().is_err(), FLEETING_STORAGE),
            (
                !(1..=60).contains(&self.hls_target_duration.as_secs()) || self.hls_target_duration.subsec_nanos() > 0,
                "hls.target_duration must be whole seconds, from 1s to 60s",
            ),
            (
                self.s3_bucket.is_none() && self.s3_endpoint.is_some(),
                "s3.endpoint is set without s3.bucket; set WEIR_S3_BUCKET",
            ),
            (
                !self.s3_bucket.as_deref().is_none_or(is_name) || !is_name(&self.s3_region),
                "s3.bucket and s3.region must be plain names, without a scheme or a slash",
            ),
            (
                self.s3_access_key.is_some() != self.s3_secret_key.is_some(),
                "set both s3.access_key and s3.secret_key, or neither",
            ),
            (self.s3_session_token.is_some() && self.s3_access_key.is_none(), "s3.session_token needs s3.access_key"),
            (
                self.s3_web_identity_token_file.is_some() != self.s3_role_arn.is_some(),
                "set both s3.web_identity_token_file and s3.role_arn, or neither",
            ),
        ]
    }
}

/// Each rule is whether it is broken, and the fix.
fn check(rules: impl IntoIterator<Item = (bool, &'static str)>) -> Result<(), Errors> {
    let broken: Vec<String> = rules.into_iter().filter(|(broken, _)| *broken).map(|(_, fix)| fix.into()).collect();
    if broken.is_empty() { Ok(()) } else { Err(Errors(broken)) }
}
