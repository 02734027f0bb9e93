use weir_testkit::*;

use super::finds;

/// Returns the nodes, and the publisher and viewer of a stream that runs between them.
fn relays(variables: &[(&str, &str)]) -> ([Node; 2], Client, Client) {
    let nodes = [(); 2].map(|()| Node::start(variables));
    let mut publisher = nodes[0].push("{a} b");
    let mut viewer = nodes[1].pull("{a} b");
    publisher.put(1);
    assert_eq!(viewer.take(), 1);
    assert_eq!(nodes[1].items("nodes").len(), 2);
    (nodes, publisher, viewer)
}

#[test]
fn an_acl_user_that_is_held_to_the_prefix_is_enough() {
    let acl = "user default off\nuser app on >p@ss ~cdn:* &cdn:* +@read +@write +@scripting +@pubsub +@connection +time -@dangerous";
    let redis = Redis::start_with("redis-server", acl, &[]);
    relays(&[("WEIR_REDIS_URL", &format!("redis://app:p%40ss@{}/3", redis.address())), ("WEIR_REDIS_PREFIX", "cdn")]);
}

#[test]
fn tls_and_a_password_work_through_hls_websocket_cdns_variables() {
    let certificate = Certificate::issue();
    let port = free_port().to_string();
    let Certificate { cert_file, key_file, authority_file, .. } = &certificate;
    let config = format!(
        "tls-port {port}\ntls-cert-file {cert_file}\ntls-key-file {key_file}\ntls-auth-clients no\nrequirepass hunter2"
    );
    let _redis = Redis::start_with("redis-server", &config, &[]);
    let legacy = [("PUB_REG_REDIS_ENABLED", "YES"), ("PUB_REG_REDIS_PORT", &port), ("PUB_REG_REDIS_USE_TLS", "YES")];
    for trust in ["SSL_CERT_FILE", "WEIR_REDIS_CA_FILE"] {
        let prefix = ("WEIR_REDIS_PREFIX", trust);
        relays(&[&legacy[..], &[("PUB_REG_REDIS_PASSWORD", "hunter2"), (trust, authority_file), prefix]].concat());
    }
    let refused = Node::start(
        &[&legacy[..], &[("PUB_REG_REDIS_PASSWORD", "hunter3"), ("SSL_CERT_FILE", authority_file)]].concat(),
    );
    eventually("the reason in the log", || refused.process.output().contains("WRONGPASS"));
    assert!(!refused.process.output().contains("hunter"));
}

#[test]
fn clusters_with_different_prefixes_do_not_see_each_other() {
    let redis = Redis::start();
    let [a, b] =
        ["one", "two"].map(|prefix| Node::start(&[("WEIR_REDIS_URL", &redis.url()), ("WEIR_REDIS_PREFIX", prefix)]));
    let _publisher = a.push("a");
    b.pull("a").expect_end();
    assert_eq!(b.items("nodes").len(), 1);
    assert!(
        redis.query::<Vec<String>>(&["KEYS", "*"]).iter().all(|key| key.starts_with("one:") || key.starts_with("two:"))
    );
}

#[test]
fn valkey_works() {
    let valkey = Redis::start_with("valkey-server", "", &[]);
    relays(&[("WEIR_REDIS_URL", &valkey.url())]);
}

#[test]
fn redis_cluster_works_through_any_member_and_when_the_slot_moves() {
    let members = Redis::cluster();
    let owner = || members.iter().position(|member| member.query::<u64>(&["DBSIZE"]) > 0).unwrap();
    let url = format!("redis+cluster://{}", members.iter().map(Redis::address).collect::<Vec<_>>().join(","));
    let ([a, _b], _publisher, _viewer) = relays(&[("WEIR_REDIS_URL", &url)]);

    let from = &members[owner()];
    let to = &members[(owner() + 1) % 3];
    let slot = from.query::<u64>(&["CLUSTER", "KEYSLOT", "weir"]).to_string();
    let [from_id, to_id] = [from, to].map(|member| member.query::<String>(&["CLUSTER", "MYID"]));
    to.query::<()>(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &from_id]);
    from.query::<()>(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &to_id]);
    let keys: Vec<String> = from.query(&["CLUSTER", "GETKEYSINSLOT", &slot, "100"]);
    let port = to.port.to_string();
    let migrate = ["MIGRATE", "127.0.0.1", &port, "", "0", "5000", "KEYS"];
    from.query::<()>(&migrate.into_iter().chain(keys.iter().map(String::as_str)).collect::<Vec<_>>());
    [to].into_iter().chain(&members).for_each(|member| member.query(&["CLUSTER", "SETSLOT", &slot, "NODE", &to_id]));

    let late = Node::start(&[("WEIR_REDIS_URL", &from.url())]);
    eventually("a node that knows only the old owner to find the stream", || finds(&late, "{a} b"));
    eventually("all nodes to meet", || a.items("nodes").len() == 3);
}

#[test]
fn sentinel_fails_over_under_a_running_stream() {
    let mut master = Redis::start_with("redis-server", "repl-diskless-sync-delay 0", &[]);
    let replica = Redis::start_with("redis-server", &format!("replicaof 127.0.0.1 {}", master.port), &[]);
    eventually("the replica to sync", || {
        replica.query::<String>(&["INFO", "replication"]).contains("master_link_status:up")
    });
    let config = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1000\nrequirepass watch",
        master.port
    );
    let sentinel = Redis::start_with("redis-server", &config, &["--sentinel"]);
    eventually("the Sentinel to know the replica", || sentinel.process.output().contains("+slave"));
    let url = format!("redis+sentinel://127.0.0.1:{},{}/main", free_port(), sentinel.address());
    let variables = [("WEIR_REDIS_URL", url.as_str()), ("WEIR_REDIS_SENTINEL_PASSWORD", "watch")];
    let ([a, b], mut publisher, mut viewer) = relays(&variables);

    master.process.kill();
    let mut during = b.push("during");
    during.put(1);
    publisher.put(2);
    assert_eq!(viewer.take(), 2);
    within(seconds(60), "the failover", || sentinel.process.output().contains("+switch-master"));
    within(seconds(5), "the new claim to be found", || finds(&a, "during"));
    assert!(finds(&Node::start(&variables), "{a} b"));
}

#[test]
fn a_client_certificate_and_a_sentinel_user_are_shown() {
    let certificate = Certificate::issue();
    let Certificate { cert_file, key_file, authority_file, .. } = &certificate;
    let tls = |port: u16| {
        format!(
            "tls-port {port}\ntls-cert-file {cert_file}\ntls-key-file {key_file}\ntls-ca-cert-file {authority_file}"
        )
    };
    let [master_port, sentinel_port] = [free_port(), free_port()];
    let _master = Redis::start_with("redis-server", &tls(master_port), &[]);
    let config = format!(
        "{}\ntls-replication yes\nsentinel monitor main 127.0.0.1 {master_port} 1\nuser default off\nuser app on >watch +@all",
        tls(sentinel_port)
    );
    let _sentinel = Redis::start_with("redis-server", &config, &["--sentinel"]);
    relays(&[
        ("WEIR_REDIS_URL", &format!("rediss+sentinel://127.0.0.1:{sentinel_port}/main")),
        ("WEIR_REDIS_CA_FILE", authority_file),
        ("WEIR_REDIS_CERT_FILE", cert_file),
        ("WEIR_REDIS_KEY_FILE", key_file),
        ("WEIR_REDIS_SENTINEL_USERNAME", "app"),
        ("WEIR_REDIS_SENTINEL_PASSWORD", "watch"),
    ]);
}
