//! Kubernetes' own autoscaler, with a stand-in for Prometheus and its adapter.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    sync::Arc,
    thread,
};

use rustls::{
    ServerConfig, ServerConnection, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use serde_json::{Value, json};
use weir_testkit::*;

use super::{
    in_own_cluster,
    release::{CHART, Doors, Release},
};

const API: &str = "custom.metrics.k8s.io/v1beta2";

fn answer(doors: &Doors, path: &str) -> Option<Value> {
    let rest = path.split('?').next()?.strip_prefix(&format!("/apis/{API}"))?;
    if rest.is_empty() {
        let metric =
            json!({"name": "pods/weir_viewers", "namespaced": true, "kind": "MetricValueList", "verbs": ["get"]});
        return Some(
            json!({"kind": "APIResourceList", "apiVersion": "v1", "groupVersion": API, "resources": [metric]}),
        );
    }
    let value = |node: &Value| {
        let pod = json!({"kind": "Pod", "name": node["id"]});
        json!({"describedObject": pod, "metric": {"name": "weir_viewers"}, "value": node["load"]["viewers"].to_string()})
    };
    let items = Vec::from_iter(doors.items("nodes").iter().map(value));
    rest.ends_with("/weir_viewers").then(|| json!({"kind": "MetricValueList", "apiVersion": API, "items": items}))
}

#[allow(deprecated, reason = "ring is the provider that weir builds with")]
fn start_adapter(release: &Release, doors: Arc<Doors>) {
    let files = Certificate::issue();
    let chain = vec![CertificateDer::from_pem_file(&files.cert_file).unwrap()];
    let key = PrivateKeyDer::from_pem_file(&files.key_file).unwrap();
    let tls = Arc::new(ServerConfig::builder().with_no_client_auth().with_single_cert(chain, key).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let mut socket = StreamOwned::new(ServerConnection::new(tls.clone()).unwrap(), socket);
            let doors = doors.clone();
            thread::spawn(move || {
                let lines = BufReader::new(&mut socket).lines().map_while(Result::ok);
                let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
                let found = answer(&doors, head.first()?.split(' ').nth(1)?);
                let (status, body) = found.map_or((404, String::new()), |body| (200, body.to_string()));
                let headers =
                    format!("connection: close\r\ncontent-type: application/json\r\ncontent-length: {}", body.len());
                socket.write_all(format!("HTTP/1.1 {status} Status\r\n{headers}\r\n\r\n{body}").as_bytes()).ok()
            });
        }
    });
    // The API server shares this test's loopback.
    release.kubectl("create service externalname adapter --external-name localhost");
    let (group, version) = API.split_once('/').unwrap();
    let service = json!({"namespace": release.namespace, "name": "adapter", "port": port});
    let registration = json!({
        "apiVersion": "apiregistration.k8s.io/v1", "kind": "APIService", "metadata": {"name": format!("{version}.{group}")},
        "spec": {"group": group, "version": version, "service": service, "insecureSkipTLSVerify": true, "groupPriorityMinimum": 100, "versionPriority": 100},
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, registration.to_string()).unwrap();
    release.kubectl(&format!("create -f {}", file.path().display()));
}

#[test]
#[ignore = "scripts/kubernetes runs it"]
fn the_autoscaler_follows_the_viewers() {
    in_own_cluster(|| {
        let release = Release::prepare("auto", "restricted");
        let values = "encoder.enabled=false,autoscaling.enabled=true,autoscaling.minReplicas=1,autoscaling.targetViewers=4,\
            autoscaling.targetCPUUtilizationPercentage=null,autoscaling.behavior.scaleDown.stabilizationWindowSeconds=0";
        release.deploy(CHART, values);
        let doors = Arc::new(release.doors());
        start_adapter(&release, doors.clone());
        let begin = |action| Client::connect(doors.http).unwrap().begin(action, "a", "");
        let mut clients = vec![begin("PUSH")];
        clients.extend(["PULL"; 11].map(begin));
        let [first] = release.names("node").try_into().unwrap();
        let mut await_pods = |count: usize, staying: usize| {
            clients.truncate(staying);
            within(seconds(240), "the autoscaler", || {
                thread::sleep(seconds(1));
                clients.iter_mut().for_each(|client| client.say("H"));
                release.names("node").len() == count
            });
        };
        await_pods(3, 12);
        release.try_apply(CHART, values).unwrap();
        assert_eq!(release.list("deployments -l app.kubernetes.io/component=node")[0]["spec"]["replicas"], 3);
        await_pods(2, 7);
        assert!(release.names("node").contains(&first));
        release.kubectl("delete apiservice v1beta2.custom.metrics.k8s.io");
    });
}
