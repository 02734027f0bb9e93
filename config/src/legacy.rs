//! The variables of the servers that weir replaces.

use crate::{Origin, environment::Variables, layers::Layers, values::FromText};
use base64::{Engine, prelude::BASE64_STANDARD};

pub(crate) fn apply(variables: &Variables, layers: &mut Layers) {
    let mut legacy = Legacy { variables, layers };
    legacy.webrtc_cdn();
    legacy.listeners();
    legacy.coordinator();
    legacy.workers();
    if legacy.is_on("PUB_REG_REDIS_ENABLED") {
        legacy.redis_at("PUB_REG_REDIS_HOST", "PUB_REG_REDIS_PORT", "PUB_REG_REDIS_PASSWORD", "PUB_REG_REDIS_USE_TLS");
    }
    legacy.logging();
    legacy.copy("EXTERNAL_WEBSOCKET_URL", "advertise_url");
    legacy.copy("WEBSOCKET_PREFIX", "fragments.path");
    legacy.copy("MAX_BINARY_MESSAGE_SIZE", "fragments.max_size");
    legacy.copy("FRAGMENT_BUFFER_MAX_LENGTH", "fragments.buffer");
    legacy.copy("RELAY_INACTIVITY_PERIOD_SEC", "relay.idle");
    legacy.copy("PUSH_ALLOWED", "publish");
    if legacy.is_on("RELAY_FROM_ENABLED") {
        legacy.copy("RELAY_FROM_URL", "relay.upstream");
    }
    if legacy.is_on("RATE_LIMIT_ENABLED") {
        legacy.copy("RATE_LIMIT_WHITELIST", "limit.exempt");
        legacy.copy("RATE_LIMIT_CONNECTIONS", "limit.connections");
        legacy.copy("RATE_LIMIT_REQ_PER_SEC", "limit.rate");
        legacy.copy("RATE_LIMIT_REQ_BURST", "limit.burst");
    }
    if legacy.is_on("BUFFER_MEMORY_LIMITER_ENABLED") {
        let megabytes = legacy.get("BUFFER_MEMORY_LIMIT_MB").unwrap_or("256");
        legacy.set("BUFFER_MEMORY_LIMIT_MB", "memory_budget", &format!("{megabytes}MiB"));
    }
}

struct Legacy<'a> {
    variables: &'a Variables,
    layers: &'a mut Layers,
}

impl<'a> Legacy<'a> {
    fn webrtc_cdn(&mut self) {
        self.copy("STUN_SERVER", "rtc.stun");
        self.copy("TURN_SERVER", "rtc.turn");
        self.copy("TURN_USERNAME", "rtc.turn_username");
        self.copy("TURN_PASSWORD", "rtc.turn_password");
        self.copy("MAX_REQUESTS_PER_SOCKET", "rtc.max_requests");
        self.copy("MAX_IP_CONCURRENT_CONNECTIONS", "limit.connections");
        self.copy("CONCURRENT_LIMIT_WHITELIST", "limit.exempt");
        if self.get("SSL_CERT").and(self.get("SSL_KEY")).is_some() {
            self.set("BIND_ADDRESS:SSL_PORT", "tls.listen", &self.address("BIND_ADDRESS", "", "SSL_PORT", "443"));
            self.copy("SSL_CERT", "tls.cert");
            self.copy("SSL_KEY", "tls.key");
        }
        if !self.switch("STAND_ALONE").unwrap_or(self.get("REDIS_HOST").is_none()) {
            self.redis_at("REDIS_HOST", "REDIS_PORT", "REDIS_PASSWORD", "REDIS_TLS");
        }
    }

    fn coordinator(&mut self) {
        self.copy("KEY_VERIFICATION_URL", "key_verification.url");
        self.copy("EVENT_CALLBACK_URL", "event_callback.url");
        for (prefix, key) in [
            ("KEY_VERIFICATION", "key_verification.authorization"),
            ("EVENT_CALLBACK", "event_callback.authorization"),
            ("COMMANDS_API", "commands.authorization"),
        ] {
            let name = format!("{prefix}_AUTH");
            let part = |suffix| self.get(&format!("{prefix}_{suffix}"));
            // The coordinator's manual and its code name the password differently.
            let user = part("AUTH_USER").unwrap_or_default();
            let password = part("AUTH_PASSWORD").or(part("PASSWORD")).or(part("AUTH_TOKEN"));
            let header = match self.get(&name).map(str::to_lowercase).as_deref() {
                None => continue,
                Some("basic") => {
                    password.map(|password| format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
                }
                Some("bearer") => part("AUTH_TOKEN").map(|token| format!("Bearer {token}")),
                Some("custom") => part("AUTH_CUSTOM").map(Into::into),
                Some(_) => None,
            };
            match header {
                Some(header) => self.set(&name, key, &header),
                None => self.layers.errors.push(format!(
                    "{name} must be Basic with {name}_PASSWORD, Bearer with {name}_TOKEN or Custom with {name}_CUSTOM"
                )),
            }
        }
    }

    fn workers(&mut self) {
        self.copy("CONTROL_BASE_URL", "control.url");
        if self.get("RTMP_PORT").is_some() {
            self.set("BIND_ADDRESS:RTMP_PORT", "rtmp.listen", &self.address("BIND_ADDRESS", "", "RTMP_PORT", ""));
        }
        if self.get("EXTERNAL_IP").or(self.get("EXTERNAL_PORT")).is_some() {
            self.set(
                "EXTERNAL_IP:EXTERNAL_PORT",
                "rtmp.advertise",
                &self.address("EXTERNAL_IP", "0.0.0.0", "EXTERNAL_PORT", "0"),
            );
        }
        self.copy("EXTERNAL_SSL", "rtmp.advertise_tls");
        self.copy("SERVER_CAPACITY", "encoder.capacity");
        self.copy("FFMPEG_PATH", "ffmpeg");
        self.copy("HLS_FILESYSTEM_PATH", "data_dir");
        self.copy("HLS_VIDEO_CODEC", "encoder.codec");
        self.copy("HLS_H264_PRESET", "encoder.preset");
        match self.get("HLS_STORAGE_TYPE").map(str::to_uppercase).as_deref() {
            None | Some("FILESYSTEM") => {}
            Some("S3") => {
                self.copy("AWS_S3_BUCKET", "s3.bucket");
                self.copy("AWS_REGION", "s3.region");
                self.copy("AWS_ACCESS_KEY_ID", "s3.access_key");
                self.copy("AWS_SECRET_ACCESS_KEY", "s3.secret_key");
                self.copy("AWS_SESSION_TOKEN", "s3.session_token");
            }
            Some(_) => self.layers.errors.push("HLS_STORAGE_TYPE must be FILESYSTEM or S3".into()),
        }
        if let (true, Some(urls)) = (self.is_on("HLS_WS_CDN_ENABLED"), self.get("HLS_WS_CDN_URL")) {
            self.set("HLS_WS_CDN_URL", "encoder.cdn_url", urls.split_whitespace().next().unwrap_or_default());
            self.copy("HLS_WS_CDN_PUSH_SECRET", "push_secret");
        }
    }

    fn listeners(&mut self) {
        let host = if self.get("HTTP_BIND_ADDRESS").is_none() { "BIND_ADDRESS" } else { "HTTP_BIND_ADDRESS" };
        match self.switch("HTTP_ENABLED") {
            Some(false) => self.set("HTTP_ENABLED", "listen", "off"),
            None if self.get("HTTP_PORT").or(self.get(host)).is_none() => {}
            _ => {
                self.set(&format!("{host}:HTTP_PORT"), "listen", &self.address(host, "", "HTTP_PORT", "80"));
                // Such a deployment's peers are not on loopback either.
                self.layers.change_default("rtc.listen", self.address(host, "", "", "8189"));
            }
        }
        if self.is_on("TLS_ENABLED") {
            self.set(
                "TLS_BIND_ADDRESS:TLS_PORT",
                "tls.listen",
                &self.address("TLS_BIND_ADDRESS", "", "TLS_PORT", "443"),
            );
            self.copy("TLS_CERTIFICATE", "tls.cert");
            self.copy("TLS_PRIVATE_KEY", "tls.key");
        }
    }

    fn redis_at(&mut self, host: &str, port: &str, password: &str, tls: &str) {
        let scheme = if self.is_on(tls) { "rediss" } else { "redis" };
        self.set(
            &format!("{host}:{port}"),
            "redis.url",
            &format!("{scheme}://{}", self.address(host, "127.0.0.1", port, "6379")),
        );
        self.copy(password, "redis.password");
    }

    /// Each kind of line had its own switch. Later rows win.
    fn logging(&mut self) {
        let mut silenced = true;
        for (name, level_without) in [("LOG_INFO", "warn"), ("LOG_WARNING", "error"), ("LOG_ERROR", "off")] {
            silenced &= self.switch(name) == Some(false);
            if silenced {
                self.set(name, "log.level", level_without);
            }
        }
        for (name, level) in [("LOG_DEBUG", "debug"), ("LOG_TRACE", "trace")] {
            if self.is_on(name) {
                self.set(name, "log.level", level);
            }
        }
    }

    fn address(&self, host: &str, default_host: &str, port: &str, default_port: &str) -> String {
        let host = self.get(host).unwrap_or(default_host);
        let port = self.get(port).unwrap_or(default_port);
        if host.contains(':') && !host.starts_with('[') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    fn get(&self, name: &str) -> Option<&'a str> {
        self.variables.get(name).map(String::as_str)
    }

    fn switch(&mut self, name: &str) -> Option<bool> {
        let text = self.get(name)?;
        let wrong = |_| self.layers.errors.push(format!("{name}: {text:?} is not valid; write YES or NO"));
        bool::from_text(text.trim()).map_err(wrong).ok()
    }

    fn is_on(&mut self, name: &str) -> bool {
        self.switch(name) == Some(true)
    }

    fn copy(&mut self, name: &str, key: &str) {
        if let Some(text) = self.get(name) {
            self.set(name, key, text);
        }
    }

    fn set(&mut self, name: &str, key: &str, text: &str) {
        // A program without some face has none of its settings.
        let Ok(named) = self.layers.find(key) else { return };
        self.layers.set(named, text, Origin::Variable(name.into()));
    }
}
