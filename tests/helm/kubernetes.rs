use std::{collections::BTreeMap, fs, process::Command};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tempfile::TempDir;
use weir_testkit::*;

/// etcd and an API server on loopback, with a namespace at the restricted Pod Security level.
pub struct Kubernetes {
    _servers: [Process; 2],
    folder: TempDir,
}

impl Kubernetes {
    pub fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let certificate = Certificate::issue();
        let port = free_port();
        let Certificate { authority_file, cert_file, key_file, .. } = &certificate;
        let [clients, peers] = [free_port(), free_port()].map(|port| format!("http://127.0.0.1:{port}"));
        let spawn = |line: String| {
            let mut words = line.split_whitespace();
            Process::spawn(Command::new(words.next().unwrap()).args(words).current_dir(&folder))
        };
        fs::write(folder.path().join("tokens"), "token,admin,1,system:masters\n").unwrap();
        let etcd = spawn(format!(
            "etcd --unsafe-no-fsync --listen-client-urls {clients} --advertise-client-urls {clients} --listen-peer-urls {peers}"
        ));
        let api = spawn(format!(
            "kube-apiserver --etcd-servers {clients} --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port {port} \
             --endpoint-reconciler-type none --tls-cert-file {cert_file} --tls-private-key-file {key_file} --token-auth-file tokens \
             --service-account-issuer test --service-account-key-file {cert_file} --service-account-signing-key-file {key_file} \
             --service-cluster-ip-range 10.96.0.0/16 --disable-admission-plugins ServiceAccount"
        ));
        let authority = BASE64_STANDARD.encode(fs::read(authority_file).unwrap());
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": {"server": format!("https://127.0.0.1:{port}"), "certificate-authority-data": authority}}],
            "users": [{"name": "test", "user": {"token": "token"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": "video"}}],
        });
        fs::write(folder.path().join("config"), config.to_string()).unwrap();
        let cluster = Self { _servers: [api, etcd], folder };
        within(seconds(120), "the API server", || {
            cluster.command("kubectl", &["get", "--raw", "/readyz"]).output().unwrap().status.success()
        });
        cluster.kubectl(&["create", "namespace", "video"]);
        let levels = ["enforce", "warn"].map(|mode| format!("pod-security.kubernetes.io/{mode}=restricted"));
        cluster.kubectl(&["label", "namespace", "video", &levels[0], &levels[1]]);
        cluster.define("gateway.networking.k8s.io", "HTTPRoute");
        cluster.define("monitoring.coreos.com", "ServiceMonitor");
        cluster.define("monitoring.coreos.com", "PrometheusRule");
        cluster
    }

    /// Standard output and error together, since warnings go to the latter.
    pub fn helm(&self, arguments: &[&str]) -> String {
        let mut helm = Process::spawn(&mut self.command("helm", arguments));
        assert!(helm.exit_within(seconds(120)).success());
        helm.output()
    }

    /// What a command that must fail has said.
    pub fn refusal(&self, program: &str, arguments: &[&str]) -> String {
        let mut process = Process::spawn(&mut self.command(program, arguments));
        assert!(!process.exit_within(seconds(120)).success());
        process.output()
    }

    pub fn kubectl(&self, arguments: &[&str]) -> String {
        run(&mut self.command("kubectl", arguments))
    }

    pub fn get(&self, kind: &str, name: &str) -> Value {
        serde_json::from_str(&self.kubectl(&["get", kind, name, "-o", "json"])).unwrap()
    }

    /// The entries of a ConfigMap or a Secret.
    pub fn data(&self, kind: &str, name: &str) -> BTreeMap<String, String> {
        let entries: BTreeMap<String, String> = serde_json::from_value(self.get(kind, name)["data"].take()).unwrap();
        let decode = |value| {
            if kind == "secret" { String::from_utf8(BASE64_STANDARD.decode(value).unwrap()).unwrap() } else { value }
        };
        entries.into_iter().map(|(key, value)| (key, decode(value))).collect()
    }

    /// Puts a manifest through admission, without storing it.
    pub fn admit(&self, manifest: &str) -> Value {
        serde_json::from_str(&self.create(manifest, &["--dry-run=server", "-o", "json"])).unwrap()
    }

    /// A stand-in for another project's resource. It accepts any fields.
    fn define(&self, group: &str, kind: &str) {
        let plural = format!("{}s", kind.to_lowercase());
        let schema = json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
        let definition = json!({
            "apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition",
            "metadata": {"name": format!("{plural}.{group}"), "annotations": {"api-approved.kubernetes.io": "unapproved, for a test"}},
            "spec": {
                "group": group, "scope": "Namespaced", "names": {"kind": kind, "plural": plural},
                "versions": [{"name": "v1", "served": true, "storage": true, "schema": {"openAPIV3Schema": schema}}],
            },
        });
        self.create(&definition.to_string(), &[]);
    }

    fn create(&self, manifest: &str, options: &[&str]) -> String {
        fs::write(self.folder.path().join("manifest"), manifest).unwrap();
        self.kubectl(&[&["create", "-f", "manifest"], options].concat())
    }

    fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        let folder = self.folder.path();
        command.args(arguments).current_dir(folder).env("KUBECONFIG", folder.join("config")).env("HOME", folder);
        command
    }
}
