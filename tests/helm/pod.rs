use std::{fs, process::Command};

use serde_json::Value;
use tempfile::TempDir;
use weir_testkit::*;

use super::{image::Image, kubernetes::Kubernetes};

/// Does a kubelet's part. Since pods share this host, their mount paths, ports and Service names are rewritten.
pub struct Pod<'a> {
    cluster: &'a Kubernetes,
    spec: Value,
    name: String,
    rewrites: Vec<(String, String)>,
    root: TempDir,
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

impl<'a> Pod<'a> {
    pub fn new(cluster: &'a Kubernetes, template: &Value, name: &str, rewrites: &[(&str, &str)]) -> Self {
        let rewrites = rewrites.iter().map(|(from, to)| (from.to_string(), to.to_string())).collect();
        Self { cluster, spec: template["spec"].clone(), name: name.into(), rewrites, root: TempDir::new().unwrap() }
    }

    pub fn command(&self, container: usize) -> Command {
        let container = &self.spec["containers"][container];
        let mut rewrites = self.rewrites.clone();
        let mount = |mount: &Value| (text(&mount["mountPath"]).into(), self.mount(&mount["name"]));
        let mounts: Vec<_> = list(&container["volumeMounts"]).map(mount).collect();
        let rewrite = |rewrites: &[(String, String)], value: &str| {
            rewrites.iter().fold(value.to_owned(), |value, (from, to)| value.replace(from, to))
        };

        let own_program = container["command"][0].as_str();
        let mut command = if let (None, Some(image)) = (own_program, Image::given()) {
            image.command(&self.spec["securityContext"], &mounts)
        } else {
            rewrites.extend(mounts);
            let mut command = own_program.map_or_else(|| Command::new(weir().get_program()), Command::new);
            command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).current_dir(&self.root);
            command
        };
        for variable in list(&container["env"]) {
            let name = text(&variable["name"]);
            let from = &variable["valueFrom"];
            let value =
                match (variable["value"].as_str(), from["fieldRef"]["fieldPath"].as_str(), &from["secretKeyRef"]) {
                    (Some(every_interface), ..) if every_interface.starts_with(':') => {
                        rewrite(&rewrites, &format!("127.0.0.1{every_interface}"))
                    }
                    (Some(value), ..) => rewrite(&rewrites, value),
                    (_, Some("status.podIP" | "status.hostIP"), _) => "127.0.0.1".into(),
                    (_, Some("metadata.name"), _) => self.name.clone(),
                    (.., secret) => {
                        let held = self.cluster.data("secret", text(&secret["name"])).remove(text(&secret["key"]));
                        held.or_else(|| (secret["optional"] == true).then(String::new)).unwrap()
                    }
                };
            command.env(name, &value);
            rewrites.push((format!("$({name})"), value));
        }
        command.args(list(&container["args"]).map(|argument| rewrite(&rewrites, text(argument))));
        command
    }

    fn mount(&self, name: &Value) -> String {
        let volume = list(&self.spec["volumes"]).find(|volume| volume["name"] == *name).unwrap();
        let files = match volume["configMap"]["name"].as_str() {
            Some(map) => self.cluster.data("configmap", map),
            None if volume["secret"].is_null() => Default::default(),
            None => self.cluster.data("secret", text(&volume["secret"]["secretName"])),
        };
        let folder = self.root.path().join(text(name));
        fs::create_dir_all(&folder).unwrap();
        files.iter().for_each(|(file, content)| fs::write(folder.join(file), content).unwrap());
        folder.display().to_string()
    }
}

/// The pod holds the node's files.
pub fn start_node<'a>(
    cluster: &'a Kubernetes,
    template: &Value,
    name: &str,
    rewrites: &[(&str, &str)],
) -> (Node, Pod<'a>) {
    let ports = [(); 5].map(|()| free_port());
    let [http, admin, rtmp, rtmps, rtc] = ports.map(|port| format!(":{port}"));
    let pod = Pod::new(
        cluster,
        template,
        name,
        &[
            rewrites,
            &[
                (":8080", &http),
                (":9090", &admin),
                (":8189", &rtc),
                (":1935", &rtmp),
                (":1936", &rtmps),
                (":8890", &rtmp),
            ],
        ]
        .concat(),
    );
    let mut node = Node::adopt(pod.command(0), name.into(), ports[0], ports[1]);
    node.rtmp_port = ports[2];
    node.srt_port = ports[2];
    for probe in ["readinessProbe", "livenessProbe"].map(|probe| &template["spec"]["containers"][0][probe]["httpGet"]) {
        assert_eq!(
            (text(&probe["port"]), request("GET", node.admin_port, text(&probe["path"]), &[]).status),
            ("admin", 200)
        );
    }
    (node, pod)
}
