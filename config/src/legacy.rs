//! The variables of an hls-websocket-cdn deployment.

use crate::{Origin, environment::Variables, load::Layers, spec, values::FromText};

pub(crate) fn apply(variables: &Variables, layers: &mut Layers) {
    let mut legacy = Legacy { variables, layers };
    legacy.listeners();
    legacy.redis();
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
    fn listeners(&mut self) {
        match self.switch("HTTP_ENABLED") {
            Some(false) => self.set("HTTP_ENABLED", "listen", "off"),
            None if self.get("HTTP_PORT").or(self.get("HTTP_BIND_ADDRESS")).is_none() => {}
            _ => self.set(
                "HTTP_BIND_ADDRESS:HTTP_PORT",
                "listen",
                &self.address("HTTP_BIND_ADDRESS", "", "HTTP_PORT", "80"),
            ),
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

    fn redis(&mut self) {
        if self.is_on("PUB_REG_REDIS_ENABLED") {
            let scheme = if self.is_on("PUB_REG_REDIS_USE_TLS") { "rediss" } else { "redis" };
            let address = self.address("PUB_REG_REDIS_HOST", "127.0.0.1", "PUB_REG_REDIS_PORT", "6379");
            self.set("PUB_REG_REDIS_HOST:PUB_REG_REDIS_PORT", "redis.url", &format!("{scheme}://{address}"));
            self.copy("PUB_REG_REDIS_PASSWORD", "redis.password");
        }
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
