//! A release of the chart in a namespace of its own, in the cluster that `KUBECONFIG` names.

use std::{
    env, fs,
    net::{IpAddr, SocketAddr, UdpSocket},
    process::Command,
    thread,
};

use serde_json::{Value, json};
use weir_testkit::*;

pub const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/helm");
const SETTLING: std::time::Duration = std::time::Duration::from_secs(300);

pub struct Release {
    pub namespace: String,
    /// The host whose node ports the clients use, as they would a load balancer.
    door: IpAddr,
    /// This machine, as pods see it.
    outside: IpAddr,
    values: tempfile::NamedTempFile,
}

/// Where clients reach a release. The ports are on loopback.
pub struct Doors {
    pub http: u16,
    pub admin: u16,
    pub rtmp: SocketAddr,
    pub srt: SocketAddr,
}

impl Doors {
    pub fn items(&self, list: &str) -> Vec<Value> {
        let bearer = format!("Bearer {ADMIN_TOKEN}");
        let page = request("GET", self.admin, &format!("/api/v1/{list}"), &[("authorization", &bearer)]);
        page.json()["items"].as_array().unwrap_or_else(|| panic!("{}", page.body)).clone()
    }

    pub fn rtmp_url(&self, channel: &str) -> String {
        format!("rtmp://{}/{channel}/{}", self.rtmp, channel_key(channel))
    }
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

impl Release {
    /// Makes the namespace, at this Pod Security level.
    pub fn prepare(name: &str, level: &str) -> Self {
        let address = "jsonpath={.items[0].status.addresses[?(@.type=='InternalIP')].address}";
        let door: IpAddr = run(Command::new("kubectl").args(["get", "nodes", "-o", address])).parse().unwrap();
        let route = UdpSocket::bind("0.0.0.0:0").unwrap();
        route.connect((door, 9)).unwrap();
        let namespace = format!("weir-test-{}-{name}", std::process::id());
        run(Command::new("kubectl").args(["create", "namespace", &namespace]));
        let values = tempfile::NamedTempFile::new().unwrap();
        let release = Self { namespace, door, outside: route.local_addr().unwrap().ip(), values };
        release.kubectl(&format!("label namespace {} pod-security.kubernetes.io/enforce={level}", release.namespace));
        release.add_secret("keys", &[("secret", SECRET), ("admin-token", ADMIN_TOKEN)]);

        let image = env::var("TEST_IMAGE").unwrap();
        let (repository, tag) = image.rsplit_once(':').expect("TEST_IMAGE needs a tag");
        // The defaults ask for more cores than two small hosts have.
        let small = json!({"requests": {"cpu": "50m"}});
        let values = json!({
            "image": {"repository": repository, "tag": tag},
            "existingSecret": "keys",
            "resources": small,
            "encoder": {"resources": small},
            "service": {"type": "NodePort"},
            "srt": {"service": {"type": "NodePort"}},
            "networkPolicy": {"adminFrom": [{"ipBlock": {"cidr": "0.0.0.0/0"}}]},
        });
        fs::write(&release.values, values.to_string()).unwrap();
        release
    }

    pub fn add_secret(&self, name: &str, entries: &[(&str, &str)]) {
        let entries = entries.iter().map(|(key, value)| format!("--from-literal={key}={value}"));
        run(self.command("kubectl", &format!("create secret generic {name}")).args(entries));
    }

    /// Returns the values that make the pods record every stream into this bucket.
    pub fn recording_into(&self, bucket: &S3) -> String {
        let way = Proxy::bridge(self.outside, ([127, 0, 0, 1], bucket.port).into());
        self.add_secret("bucket", &[("access-key", "id"), ("secret-key", "hush")]);
        format!(
            "storage.s3.bucket=media,storage.s3.existingSecret=bucket,storage.s3.endpoint=http://{}:{},\
             config.rules[0].match=live-*,config.rules[0].record=true",
            self.outside, way.port
        )
    }

    /// Installs or upgrades, without waiting. `values` are as for `--set`.
    pub fn try_apply(&self, chart: &str, values: &str) -> Result<String, String> {
        outcome(
            self.command("helm", "upgrade --install weir --values")
                .arg(self.values.path())
                .args([chart, "--set", values]),
        )
    }

    #[track_caller]
    pub fn deploy(&self, chart: &str, values: &str) {
        self.try_apply(chart, values).unwrap();
        self.settle();
    }

    /// Waits until every Deployment has its pods, and no other pod is left.
    #[track_caller]
    pub fn settle(&self) {
        within(SETTLING, "the pods to settle", || {
            thread::sleep(seconds(1));
            let all = self.list("deployments,pods");
            let (deployments, pods): (Vec<_>, Vec<_>) = all.iter().partition(|item| item["kind"] == "Deployment");
            let wanted = |deployment: &&Value| deployment["spec"]["replicas"].as_u64().unwrap();
            let is_done = |deployment: &&Value| {
                let status = &deployment["status"];
                status["observedGeneration"] == deployment["metadata"]["generation"]
                    && ["updatedReplicas", "readyReplicas"].iter().all(|count| status[count] == wanted(deployment))
            };
            deployments.iter().all(is_done)
                && pods.len() as u64 == deployments.iter().map(wanted).sum::<u64>()
                && pods.iter().all(|pod| pod["metadata"]["deletionTimestamp"].is_null())
        });
    }

    pub fn doors(&self) -> Doors {
        self.kubectl("expose service weir-admin --name test-admin --type NodePort");
        let services = self.list("services");
        let door = |service: &str, name: &str| {
            let service = services.iter().find(|found| found["metadata"]["name"] == service).unwrap();
            let mut ports = service["spec"]["ports"].as_array().unwrap().iter();
            let port = ports.find(|port| text(&port["name"]) == name).unwrap();
            SocketAddr::new(self.door, port["nodePort"].as_u64().unwrap() as u16)
        };
        let near = |far: SocketAddr| {
            eventually("the Service's port", || std::net::TcpStream::connect(far).is_ok());
            Proxy::bridge([127, 0, 0, 1].into(), far).port
        };
        Doors {
            http: near(door("weir", "http")),
            admin: near(door("test-admin", "")),
            rtmp: door("weir", "rtmp"),
            srt: door("weir-srt", "srt"),
        }
    }

    pub fn pods(&self, component: &str) -> Vec<Value> {
        self.list(&format!("pods --selector app.kubernetes.io/component={component}"))
    }

    pub fn names(&self, component: &str) -> Vec<String> {
        self.pods(component).iter().map(|pod| text(&pod["metadata"]["name"]).into()).collect()
    }

    pub fn delete(&self, pod: &str) {
        self.kubectl(&format!("delete pod {pod} --wait=false"));
    }

    pub fn list(&self, what: &str) -> Vec<Value> {
        let mut list: Value = serde_json::from_str(&self.kubectl(&format!("get {what} -o json"))).unwrap();
        serde_json::from_value(list["items"].take()).unwrap()
    }

    #[track_caller]
    pub fn kubectl(&self, arguments: &str) -> String {
        run(&mut self.command("kubectl", arguments))
    }

    pub fn helm(&self, arguments: &str) -> Result<String, String> {
        outcome(&mut self.command("helm", arguments))
    }

    #[track_caller]
    pub fn uninstall(&self) {
        self.helm("uninstall weir").unwrap();
        let left = || self.kubectl("get all,cm,secret,sa,role,rolebinding -l app.kubernetes.io/instance=weir -o name");
        eventually("nothing to be left", || left().lines().all(|name| name == "service/test-admin"));
    }

    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command.args(["--namespace", &self.namespace]).args(arguments.split(' '));
        command
    }
}

/// Either way, all that it has printed.
fn outcome(command: &mut Command) -> Result<String, String> {
    let mut process = Process::spawn(command);
    if process.exit_within(SETTLING).success() { Ok(process.output()) } else { Err(process.output()) }
}

impl Drop for Release {
    fn drop(&mut self) {
        if thread::panicking() {
            for report in [
                "get pods -o wide",
                "events --types Warning",
                "logs --prefix --tail 30 -l app.kubernetes.io/instance=weir",
            ] {
                drop(self.command("kubectl", report).status());
            }
        }
        drop(self.command("kubectl", &format!("delete namespace {} --wait=false", self.namespace)).output());
    }
}
