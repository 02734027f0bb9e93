//! The chart against a real Kubernetes API server. No kubelet runs, so the tests start each pod's
//! containers themselves, from what the API server holds.

mod image;
mod kubernetes;
mod pod;

use std::{fs, process::Command};

use serde_json::json;
use weir_testkit::*;

use self::{kubernetes::Kubernetes, pod::Pod};

const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/helm");
const KINDS: &str = "deploy,svc,secret,cm,sa,netpol,pdb,hpa,ing,httproute,servicemonitor,prometheusrule";

fn relay_between(nodes: &[Node], secret: &str) {
    let begin = |node: &Node, action| {
        let mut client = node.connect();
        client.say(&format!("{action}:stream=a&auth={}", token(secret, action, "a")));
        client.expect("OK");
        client
    };
    let mut publisher = begin(&nodes[0], "PUSH");
    publisher.put(1);
    nodes.iter().for_each(|node| assert_eq!(begin(node, "PULL").take(), 1));
    for action in ["PUSH", "PULL"] {
        let mut stranger = nodes[0].connect();
        stranger.say(&format!("{action}:stream=a"));
        stranger.expect_error("AUTH_ERROR");
    }
    assert_eq!(request("GET", nodes[0].admin_port, "/api/v1/nodes", &[]).status, 401);
}

fn encode_on(nodes: &[Node], secret: &str) {
    let key = run(weir().env("WEIR_SECRET", secret).args(["token", "key", "one"]));
    let url = format!("rtmp://127.0.0.1:{}/one/{}", nodes[1].rtmp_port, key.trim());
    let clip = ffmpeg::clip("flv", &format!("{} {} -t 30", ffmpeg::SOURCES, ffmpeg::USUAL));
    // It is denied until the encoder has connected.
    let publish =
        || Process::spawn(ffmpeg::command().args(["-re", "-i"]).arg(&clip).args(["-c", "copy", "-f", "flv", &url]));
    let mut streamer = publish();
    let master = format!("/hls/one/master.m3u8?tkn={}", token(secret, "PULL", "one"));
    eventually("a rendition", || {
        if !streamer.is_running() {
            streamer = publish();
        }
        nodes[2].get(&master).body.contains("RESOLUTION=80x48")
    });
    let rendition = nodes[2].playlist_at(&nodes[2].playlist_at(&master).paths[0]);
    assert_eq!(ffmpeg::Decoded::of(&rendition.download(&[&nodes[2]])).codecs, ["h264", "aac"]);
}

fn with_no_values(cluster: &Kubernetes) {
    let notes = cluster.helm(&["install", "weir", CHART]);
    assert!(
        notes.contains("weir push hello") && notes.contains("weir pull hello") && !notes.contains("PodSecurity"),
        "{notes}"
    );
    assert!(notes.contains("Nothing keeps recordings"));
    let secrets = || [cluster.data("secret", "weir"), cluster.data("secret", "weir-redis")];
    let template = |name| cluster.get("deployment", name)["spec"]["template"].clone();
    let before = (secrets(), template("weir"), template("weir-redis"));
    cluster.helm(&["upgrade", "weir", CHART]);
    assert_eq!((secrets(), template("weir"), template("weir-redis")), before, "an upgrade that changes nothing");
    let settings = "config.relay.fanout=1,config.channel.resolutions=80x48-25,drain.delaySeconds=0";
    cluster.helm(&["upgrade", "weir", CHART, "--set", settings]);
    assert_ne!(template("weir")["metadata"], before.1["metadata"], "new settings roll the pods");
    assert_ne!(template("weir")["spec"]["volumes"][0], before.1["spec"]["volumes"][0], "old pods keep their own");
    assert_eq!((secrets(), template("weir-redis")), (before.0, before.2));
    assert_eq!(template("weir")["spec"]["terminationGracePeriodSeconds"], 30);

    let redis_port = free_port().to_string();
    let redis_pod = Pod::new(cluster, &template("weir-redis"), "redis", &[("6379", &redis_port)]);
    let redis = Process::spawn(redis_pod.command(0).args(["--bind", "127.0.0.1"]));
    eventually("Redis", || redis.output().contains("Ready to accept"));
    let replicas = cluster.get("deployment", "weir")["spec"]["replicas"].as_u64().unwrap();
    let redis_at = format!("127.0.0.1:{redis_port}");
    let start = |index| {
        pod::start_node(cluster, &template("weir"), &format!("weir-{index}"), &[("weir-redis:6379", &redis_at)])
    };
    let (mut nodes, _pods): (Vec<_>, Vec<_>) = (0..replicas).map(start).unzip();
    assert_eq!(nodes.len(), 3);
    relay_between(&nodes, &cluster.data("secret", "weir")["secret"]);
    let admin = [("authorization", &*format!("Bearer {}", cluster.data("secret", "weir")["admin-token"]))];
    let refused = send("PUT", nodes[0].admin_port, "/api/v1/rules/a", &admin, r#"{"match": "*", "record": true}"#);
    assert!(refused.status == 409 && refused.body.contains("storage.existingClaim"), "{}", refused.body);

    let balancer = Proxy::start(&nodes.iter().map(|node| node.port).collect::<Vec<_>>());
    let [service, admin] = [balancer.port, nodes[0].admin_port].map(|port| format!("127.0.0.1:{port}"));
    let run_hook = |manifest: &str| {
        let rewrites = [("weir:80", &*service), ("weir-admin:9090", &admin)];
        run(&mut Pod::new(cluster, &cluster.admit(manifest), "test", &rewrites).command(0))
    };
    let logs: String = cluster.helm(&["get", "hooks", "weir"]).split("---\n").skip(1).map(run_hook).collect();
    assert!(logs.contains("weir-2") && logs.contains("36 fragments, 0 missed"), "{logs}");
    let mut webrtc = weir();
    webrtc.env("WEIR_SECRET", &cluster.data("secret", "weir")["secret"]);
    assert!(
        run(webrtc.args("bench --face webrtc --viewers 3 --frames 15 --kbps 200 -u".split(' ')).arg(balancer.url()))
            .contains("45 frames, 0 missed")
    );
    let encoder = Pod::new(cluster, &template("weir-encoder"), "encoder", &[("weir:80", &service)]);
    let _encoder = Process::spawn(&mut encoder.command(0));
    encode_on(&nodes, &cluster.data("secret", "weir")["secret"]);
    nodes[0].process.signal(Signal::TERM);
    assert!(nodes[0].process.exit_within(seconds(30)).success());

    let allowed = |policy, rule: usize| cluster.get("networkpolicy", policy)["spec"]["ingress"][rule]["from"].clone();
    let selector = cluster.get("deployment", "weir")["spec"]["selector"].clone();
    assert_eq!(allowed("weir-redis", 0), json!([{"podSelector": selector}]));
    assert_eq!(allowed("weir", 1)[0]["podSelector"]["matchLabels"]["app.kubernetes.io/component"], "test");
    cluster.helm(&["uninstall", "weir"]);
    assert_eq!(cluster.kubectl(&["get", KINDS, "-l", "app.kubernetes.io/instance=weir", "-o", "name"]), "");
}

fn with_everything_switched_on(cluster: &Kubernetes) {
    let redis = Redis::start();
    let certificate = Certificate::issue();
    let values = tempfile::NamedTempFile::new().unwrap();
    cluster.kubectl(&[
        "create",
        "secret",
        "generic",
        "mine",
        "--from-literal=secret=my secret",
        "--from-literal=admin-token=my-token",
    ]);
    cluster.kubectl(&[
        "create",
        "secret",
        "tls",
        "cert",
        "--cert",
        &certificate.cert_file,
        "--key",
        &certificate.key_file,
    ]);
    cluster.kubectl(&[
        "create",
        "secret",
        "generic",
        "turn",
        "--from-literal=username=node",
        "--from-literal=password=p",
        "--from-literal=secret=s",
    ]);
    cluster.kubectl(&[
        "create",
        "secret",
        "generic",
        "bucket",
        "--from-literal=access-key=a",
        "--from-literal=secret-key=b",
    ]);
    let rule = json!({"match": "sport/*", "record": true, "retention": "30d", "backup": ["slate.mp4"]});
    let all = json!({
        "existingSecret": "mine",
        "externalRedis": {"url": redis.url()},
        "tls": {"existingSecret": "cert"},
        "site": {"name": "eu", "existingSecret": "turn", "networks": ["10.0.0.0/8", "::1"], "location": "50.1,8.7", "publicUrl": "https://eu.example.com", "bandwidth": "2Gbit"},
        "config": {"fragments": {"max_size": 52_428_800}, "proxy": {"trusted": ["10.0.0.0/8"]}, "rules": [rule]},
        "service": {"type": "LoadBalancer", "externalTrafficPolicy": "Local"},
        "rtc": {"publicAddress": "127.0.0.1", "stun": "stun:127.0.0.1:9", "turn": {"url": "turn:127.0.0.1:9", "existingSecret": "turn", "existingSharedSecret": "turn"}},
        "ingress": {"enabled": true, "className": "nginx", "tls": [{"secretName": "cert"}]},
        "httpRoute": {"enabled": true, "parentRefs": [{"name": "gateway"}]},
        "autoscaling": {"enabled": true, "targetViewers": 2_000_000, "targetBitsPerSecond": "600M"},
        "serviceMonitor": {"enabled": true, "labels": {"release": "prometheus"}},
        "networkPolicy": {"adminFrom": [{"namespaceSelector": {"matchLabels": {"name": "monitoring"}}}]},
        "podDisruptionBudget": {"minAvailable": "50%"},
        "extraEnv": [{"name": "WEIR_GRACE", "value": "5s"}],
        "nodeSelector": {"pool": "edge"},
        "priorityClassName": "high",
        "encoder": {"autoscaling": {"enabled": true}, "nodeSelector": {"pool": "encoding"}},
        "storage": {"existingClaim": "media", "s3": {"bucket": "media", "endpoint": "http://127.0.0.1:9", "existingSecret": "bucket"}},
        "prometheusRule": {"enabled": true, "labels": {"release": "prometheus"}},
        "grafanaDashboard": {"enabled": true},
        "podLabels": {"team": "video"},
        "rtsp": {"enabled": true},
        "udp": {"ports": [5000, 9000], "service": {"type": "NodePort"}},
    });
    fs::write(&values, all.to_string()).unwrap();
    let output = cluster.helm(&["install", "live", CHART, "--values", values.path().to_str().unwrap()]);
    assert!(!output.contains("PodSecurity") && !output.contains("unknown field"), "{output}");
    let made = cluster.kubectl(&[
        "get",
        KINDS,
        "-l",
        "app.kubernetes.io/instance=live",
        "-o",
        "custom-columns=:kind",
        "--no-headers",
    ]);
    let expected = "Deployment Deployment Deployment Service Service Service Service Secret ConfigMap ConfigMap ServiceAccount ServiceAccount NetworkPolicy PodDisruptionBudget \
        HorizontalPodAutoscaler HorizontalPodAutoscaler Ingress HTTPRoute ServiceMonitor PrometheusRule";
    assert_eq!(made.split_whitespace().collect::<Vec<_>>().join(" "), expected);
    assert_eq!(cluster.get("servicemonitor", "live-weir")["metadata"]["labels"]["release"], "prometheus");

    assert!(
        cluster.get("prometheusrule", "live-weir")["spec"]["groups"][0]["rules"][0]["expr"]
            .to_string()
            .contains("live-weir-admin")
    );
    assert_eq!(
        cluster.data("configmap", "live-weir-grafana")["weir.json"].trim(),
        include_str!("../../helm/monitoring/dashboard.json").trim()
    );
    let encoder = &cluster.get("deployment", "live-weir-encoder")["spec"]["template"]["spec"];
    assert!(
        encoder["nodeSelector"]["pool"] == "encoding"
            && encoder["volumes"][2]["persistentVolumeClaim"]["claimName"] == "media"
    );

    let metrics = &cluster.get("hpa", "live-weir")["spec"]["metrics"];
    for (index, name, target) in [(1, "weir_sent_bits_per_second", "600M"), (2, "weir_viewers", "2M")] {
        let pods = &metrics[index]["pods"];
        assert!(pods["metric"]["name"] == name && pods["target"]["averageValue"] == target, "{metrics}");
    }

    let template = cluster.get("deployment", "live-weir")["spec"]["template"].clone();
    // Each port of a Service leads to one of the pods', which the policy lets through.
    let ports = |spec: &serde_json::Value, field: &str| {
        let all = spec["ports"].as_array().unwrap().iter();
        Vec::from_iter(
            all.map(|port| format!("{}/{}", port[field].as_str().unwrap(), port["protocol"].as_str().unwrap())),
        )
    };
    let served =
        ["live-weir", "live-weir-udp"].map(|name| ports(&cluster.get("service", name)["spec"], "targetPort")).concat();
    assert_eq!(served[4..], ["rtsp/TCP", "rtsps/TCP", "udp-5000/UDP", "udp-9000/UDP"]);
    let allowed = ports(&cluster.get("networkpolicy", "live-weir")["spec"]["ingress"][0], "port");
    assert!(
        served
            .iter()
            .all(|port| allowed.contains(port) && ports(&template["spec"]["containers"][0], "name").contains(port))
    );
    let tls_ports = [free_port(), free_port()];
    let start = |port: u16| {
        let [https, rtsp, rtsps] = [port, free_port(), free_port()].map(|port| format!(":{port}"));
        pod::start_node(
            cluster,
            &template,
            &format!("live-{port}"),
            &[(":8443", &https), (":8554", &rtsp), (":8322", &rtsps)],
        )
    };
    let (nodes, _pods): (Vec<_>, Vec<_>) = tls_ports.map(start).into_iter().unzip();
    relay_between(&nodes, "my secret");
    let probe = Command::new("ffprobe").arg(format!("rtsp://{}/a", nodes[0].rtsp_address())).output().unwrap();
    assert!(String::from_utf8_lossy(&probe.stderr).contains("401"), "{probe:?}");
    let admin_token = format!("Bearer {}", cluster.data("secret", "mine")["admin-token"]);
    let listed = request("GET", nodes[0].admin_port, "/api/v1/rules/file-1", &[("authorization", &admin_token)]).json();
    assert!(rule.as_object().unwrap().iter().all(|(field, value)| listed[field] == *value), "{listed}");
    assert!(Client::connect_with(tls_ports[0], "/", b"", &[], Some(&certificate)).is_ok());
}

/// Of `kubectl scale`, or of an autoscaler.
fn with_counts_from_elsewhere(cluster: &Kubernetes) {
    let upgrade = |values| ["upgrade", "--install", "count", CHART, "--set", values];
    let replicas_after = |values| {
        cluster.helm(&upgrade(values));
        cluster.get("deployment", "count-weir")["spec"]["replicas"].clone()
    };
    assert_eq!(replicas_after("replicaCount=2"), 2);
    assert_eq!(replicas_after("replicaCount=2,autoscaling.enabled=true"), 2);
    cluster.kubectl(&["scale", "deployment", "count-weir", "--replicas", "5"]);
    assert_eq!(replicas_after("replicaCount=2,autoscaling.enabled=true"), 5);
    assert_eq!(replicas_after("replicaCount=2,config.workers=3"), 5);
    assert!(cluster.refusal("helm", &upgrade("replicaCount=4")).contains("deployment/count-weir --replicas 4"));
    cluster.kubectl(&["scale", "deployment", "count-weir", "--replicas", "4"]);
    assert_eq!(replicas_after("replicaCount=4"), 4);
}

/// As Argo CD syncs.
fn only_rendered(cluster: &Kubernetes) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let apply = ["apply", "-f", file.path().to_str().unwrap()];
    let render =
        |values| fs::write(&file, cluster.helm(&["template", "argo", CHART, "--skip-tests", "--set", values])).unwrap();
    let secrets = || ["argo-weir", "argo-weir-redis"].map(|name| cluster.data("secret", name));
    render("replicaCount=3");
    cluster.kubectl(&apply);
    let first = secrets();
    render("replicaCount=3");
    assert!(cluster.refusal("kubectl", &apply).contains("immutable"));
    assert_eq!(secrets(), first);
    render("existingSecret=argo-weir,redis.existingSecret=argo-weir-redis");
    cluster.kubectl(&apply);
    assert_eq!(cluster.get("secret", "count-weir")["immutable"], json!(null));
}

#[test]
fn the_chart_installs_runs_upgrades_and_uninstalls_under_the_restricted_level() {
    let cluster = Kubernetes::start();
    with_no_values(&cluster);
    with_everything_switched_on(&cluster);
    with_counts_from_elsewhere(&cluster);
    only_rendered(&cluster);
    let refusal = cluster.refusal("helm", &["install", "many", CHART, "--set", "rtc.expose=hostNetwork"]);
    assert!(refusal.contains("there are 0 hosts for 3 replicas"), "{refusal}");
    // These are documented as outside the level, and they show that it is being checked.
    for (name, expose) in [("port", "hostPort"), ("network", "hostNetwork")] {
        let output =
            cluster.helm(&["install", name, CHART, "--set", &format!("rtc.expose={expose},rtc.checkHosts=false")]);
        assert!(output.contains("PodSecurity") && output.contains(expose), "{output}");
        let container =
            &cluster.get("deployment", &format!("{name}-weir"))["spec"]["template"]["spec"]["containers"][0];
        assert!(container["ports"][2]["hostPort"] == 8189 && container["env"].to_string().contains("status.hostIP"));
        let policy = cluster.get("networkpolicy", &format!("{name}-weir-redis"));
        assert_eq!(policy["spec"]["ingress"][0]["from"].is_null(), expose == "hostNetwork");
    }
}

#[test]
fn wrong_values_are_refused_with_their_name() {
    for (value, expected) in [
        ("replicaCont=2", "replicaCont"),
        ("externalRedis.url=cache:6379", "externalRedis"),
        ("redis.enabled=false", "several nodes need a Redis"),
        ("terminationGracePeriodSeconds=20", "must be at least 35"),
        ("httpRoute.enabled=true", "must name a Gateway"),
        ("config.rules[0].match=a,config.rules[0].record=true", "set storage.s3.bucket or storage.existingClaim"),
        ("config.channel.record=true", "set storage.s3.bucket or storage.existingClaim"),
        ("config.rules[0].match=a,config.rules[0].renditions=ORIGINAL,encoder.enabled=false", "set encoder.enabled"),
    ] {
        let mut helm = Process::spawn(Command::new("helm").args(["template", CHART, "--set", value]));
        assert!(!helm.exit_within(PATIENCE).success() && helm.output().contains(expected), "{}", helm.output());
    }
}
