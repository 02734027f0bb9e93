//! The variables of hls-websocket-cdn and webrtc-cdn deployments.

use crate::{Origin, environment::Variables, load::Layers, spec, values::FromText};

pub(crate) fn apply(variables: &Variables, layers: &mut Layers) {
    let mut legacy = Legacy { variables, layers };
    legacy.webrtc_cdn();
    legacy.listeners();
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
        let (host, port) = (self.get(host).unwrap_or(default_host), self.get(port).unwrap_or(default_port));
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
        let named = spec::find(key).expect("this file names existing settings only");
        self.layers.set(named, text, Origin::Variable(name.into()));
    }
}
