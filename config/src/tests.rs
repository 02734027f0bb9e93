use std::{fs, time::Duration};

use super::*;

fn sources(variables: &[(&str, &str)]) -> Sources {
    Sources {
        environment: variables.iter().map(|(k, v)| (k.to_string(), v.to_string())).collect(),
        ..Sources::default()
    }
}

fn load(variables: &[(&str, &str)]) -> Settings {
    sources(variables).load().unwrap().settings
}

fn refusal(sources: Sources) -> String {
    sources
        .load()
        .and_then(|loaded| loaded.settings.check_for_serving([Listen(None); 2], [Listen(None); 2], Listen(None)))
        .unwrap_err()
        .to_string()
}

fn with_file(bytes: &[u8]) -> (Sources, tempfile::NamedTempFile) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    (Sources { file: Some(file.path().into()), ..Sources::default() }, file)
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let (mut all, _file) = with_file(b"grace = 1\n[drain]\ndelay = 1\nperiod = \"1s\"\n");
    all.environment = sources(&[("WEIR_GRACE", "2s"), ("WEIR_DRAIN_DELAY", "2")]).environment;
    all.flags = vec![("grace".into(), "3000ms".into())];
    let settings = all.load().unwrap().settings;
    assert_eq!([settings.drain_period, settings.drain_delay, settings.grace], [1, 2, 3].map(Duration::from_secs));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "# café\r\n[node]\r\nid = \"zürich\"\r\n[proxy]\r\ntrusted = [\"10.0.0.0/8\", \"::1\"]";
    let utf16 = |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in [text.into(), format!("\u{feff}{text}").into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
    {
        let (sources, _file) = with_file(&bytes);
        let settings = sources.load().unwrap().settings;
        assert_eq!(settings.node_id.as_deref(), Some("zürich"));
        assert!(settings.proxy_trusted.contains("::ffff:10.1.2.3".parse().unwrap()));
    }
}

#[test]
fn a_mistake_is_named_with_its_fix() {
    for (name, value, expected) in [
        ("WEIR_LISTN", "x", "WEIR_LISTN is not a setting; did you mean WEIR_LISTEN?"),
        ("WEIR_REDIS_PORT", "6379", "WEIR_REDIS_PORT is not a setting"),
        ("WEIR_LISTEN", "8080", "WEIR_LISTEN: \"8080\" is not valid; write an IP address and a port"),
        ("WEIR_WORKERS", "0", "WEIR_WORKERS: \"0\" is not valid; write a whole number above 0"),
        ("WEIR_GRACE", "1e30", "write a time of up to a day"),
        ("TLS_ENABLED", "maybe", "TLS_ENABLED: \"maybe\" is not valid; write YES or NO"),
        ("WEIR_LISTEN", "0.0.0.0:80", "--allow-open-publish"),
        ("WEIR_ADMIN_LISTEN", ":9090", "set WEIR_ADMIN_TOKEN"),
        ("WEIR_TLS_LISTEN", "127.0.0.1:443", "set WEIR_TLS_CERT"),
        ("PUSH_SECRET_PREVIOUS", "old", "set push_secret to the new value"),
    ] {
        let message = refusal(sources(&[(name, value)]));
        assert!(message.contains(expected), "{message}");
    }
    for (text, expected) in [
        ("[redis]\nurll = 'x'", "did you mean url under [redis]?"),
        ("[redis]\ngrace = 5", "did you mean grace, above the first [section]?"),
        ("\nsecret = hunter2", "line 2"),
    ] {
        let (sources, _file) = with_file(text.as_bytes());
        let message = refusal(sources);
        assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn what_kubernetes_injects_does_no_harm() {
    let settings = load(&[
        ("WEIR_PORT", "tcp://10.0.0.1:80"),
        ("WEIR_PORT_80_TCP", "tcp://10.0.0.1:80"),
        ("WEIR_PORT_80_TCP_ADDR", "10.0.0.1"),
        ("WEIR_SERVICE_HOST", "10.0.0.1"),
        ("WEIR_ADMIN_SERVICE_PORT_HTTP", "80"),
        ("WEIR_REDIS_PORT", "tcp://10.0.0.2:6379"),
        ("REDIS_PORT", "tcp://10.0.0.2:6379"),
        ("HTTP_PORT", "tcp://10.0.0.3:80"),
    ]);
    assert_eq!(settings.listen, load(&[]).listen);
}

#[test]
fn an_hls_websocket_cdn_deployment_carries_over() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let lines = "HTTP_ENABLED=YES\r\nHTTP_BIND_ADDRESS=\nTLS_ENABLED=NO\nTLS_PORT=443\nPUSH_ALLOWED=NO\nLOG_INFO=NO\n\
        PUB_REG_REDIS_ENABLED=YES\nPUB_REG_REDIS_HOST=cache\nPUB_REG_REDIS_PASSWORD=p@ss/word\n\
        PUB_REG_REDIS_USE_TLS=YES\nRELAY_FROM_ENABLED=YES\nRELAY_FROM_URL=wss://origin/cdn\nRATE_LIMIT_ENABLED=YES\n\
        RATE_LIMIT_WHITELIST=*\nRATE_LIMIT_CONNECTIONS=7\nBUFFER_MEMORY_LIMITER_ENABLED=YES\n\
        MAX_BINARY_MESSAGE_SIZE=1000\nWEBSOCKET_PREFIX=/cdn\nFRAGMENT_BUFFER_MAX_LENGTH=4\n";
    fs::write(&file, lines).unwrap();
    let settings =
        Sources { env_file: Some(file.path().into()), ..sources(&[("PULL_SECRET", "s")]) }.load().unwrap().settings;
    settings.check_for_serving([Listen(None); 2], [Listen(None); 2], Listen(None)).unwrap();
    assert_eq!((settings.listen.0, settings.tls_listen.0), ("[::]:80".parse().ok(), None));
    assert_eq!(settings.redis_url, RedisUrl::parse("rediss://cache:6379"));
    assert_eq!(settings.redis_password.as_ref().unwrap().expose(), "p@ss/word");
    assert_eq!(settings.relay_upstream.0[0].as_str(), "wss://origin/cdn");
    assert_eq!((settings.memory_budget, settings.fragments_max_size), (Size(256 << 20), Size(1000)));
    assert_eq!((settings.limit_connections, settings.fragments_buffer), (7, 4));
    assert_eq!(
        (settings.log_level, settings.publish, settings.pull_secrets()),
        (LogLevel::Warn, false, vec!["s".into()])
    );
}

#[test]
fn the_shared_secret_stands_in_only_for_unset_ones() {
    let settings = load(&[("WEIR_SECRET", "all"), ("WEIR_SECRET_PREVIOUS", "old"), ("PUSH_SECRET", " push")]);
    assert_eq!(settings.push_secrets(), [" push"]);
    assert_eq!(settings.pull_secrets(), ["all", "old"]);
    assert_eq!(settings.jwt_secrets(), ["all", "old"]);
}

#[test]
fn a_secret_file_loses_its_line_end_and_may_not_be_empty() {
    let (_, file) = with_file(b"\xef\xbb\xbfhunter2\r\n");
    let variables = [("PUSH_SECRET_FILE", file.path().to_str().unwrap())];
    assert_eq!(load(&variables).push_secrets(), ["hunter2"]);
    fs::write(&file, "\n").unwrap();
    assert!(refusal(sources(&variables)).contains("is empty"));
}

#[test]
fn secrets_are_never_shown() {
    let loaded = sources(&[("WEIR_SECRET", "hunter2"), ("WEIR_REDIS_URL", "redis://u:hunter2@@db/1")]).load().unwrap();
    let shown: String = loaded.entries.iter().map(Entry::shown).chain([format!("{:?}", loaded.settings)]).collect();
    assert!(shown.contains("redis://(hidden)@db/1") && !shown.contains("hunter2"));
    assert!(!refusal(sources(&[("WEIR_REDIS_URL", "u:hunter2@db")])).contains("hunter2"));
}

#[test]
fn redis_urls_name_any_topology() {
    let url = RedisUrl::parse("rediss+sentinel://app:p%40ss@a,[::1]:5000/main/2").unwrap();
    assert_eq!(url.topology, RedisTopology::Sentinel { master: "main".into() });
    assert_eq!(url.hosts, [Host { name: "a".into(), port: 26379 }, Host { name: "::1".into(), port: 5000 }]);
    assert_eq!((url.tls, url.database, url.password.unwrap().expose()), (true, 2, "p@ss"));
    for wrong in ["http://a", "redis://", "redis://a:x", "redis://a/x", "redis+sentinel://a", "redis://a?x=1"] {
        assert_eq!(RedisUrl::parse(wrong), None, "{wrong}");
    }
}

#[test]
fn a_dollar_in_an_env_file_is_kept_or_refused_by_its_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let load = |value: &str| {
        fs::write(&file, format!("# It costs $5.\r\nWEIR_GRACE=1s\r\nWEIR_SECRET={value}\r\n")).unwrap();
        Sources { env_file: Some(file.path().into()), ..sources(&[]) }
            .load()
            .map(|loaded| loaded.settings.push_secrets())
    };
    for kept in ["'pa$sword'", r"pa\$sword", r#""pa\$sword""#] {
        assert_eq!(load(kept).unwrap(), ["pa$sword"]);
    }
    for refused in ["pa$sword", "$sword", "\"pa$sword\"", "pa${sword}", "sword$", "pa$$sword", "pa sword"] {
        let error = load(refused).unwrap_err().to_string();
        assert!(error.contains(", line 3: ") && !error.contains("sword"), "{refused}: {error}");
    }
}
