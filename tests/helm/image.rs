//! The built image's file system, in place of this host's. `scripts/image` names it in `WEIR_TEST_CONTAINER`.

use std::{env, process::Command};

use serde_json::Value;
use weir_testkit::run;

/// Takes the root, pairs of a folder and its mount path, `--`, and the command. Each step replaces the last, so
/// that signals reach the container's own process.
const ENTER: &str = r#"root=$1; shift
    mount --bind "$root" "$root"
    mount -t proc proc "$root/proc"
    mount --rbind /dev "$root/dev"
    while [ "$1" != -- ]; do mkdir -p "$root$2"; mount --bind "$1" "$root$2"; shift 2; done; shift
    mount -o remount,bind,ro "$root"
    exec chroot "$root" "$@""#;

pub struct Image {
    root: String,
    config: Value,
}

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().unwrap().iter().map(|text| text.as_str().unwrap())
}

impl Image {
    pub fn given() -> Option<Self> {
        let container = env::var("WEIR_TEST_CONTAINER").ok()?;
        let facts: Value = serde_json::from_str(&run(Command::new("buildah").args(["inspect", &container]))).unwrap();
        Some(Self { root: facts["MountPoint"].as_str().unwrap().into(), config: facts["OCIv1"]["config"].clone() })
    }

    /// The entry point on a read-only root, as the pod's user and without privileges.
    pub fn command(&self, security: &Value, mounts: &[(String, String)]) -> Command {
        let user = format!("{}:{}", security["runAsUser"], security["runAsGroup"]);
        assert_eq!(self.config["User"], user);
        let mut command = Command::new("unshare");
        command.env_clear().envs(texts(&self.config["Env"]).filter_map(|line| line.split_once('=')));
        command.args(["--mount", "sh", "-ec", ENTER, "sh", &self.root]);
        for (path, folder) in mounts {
            // What `fsGroup` does.
            run(Command::new("chown").args(["-R", &user, folder]));
            command.args([folder, path]);
        }
        command.args(["--", "setpriv", "--clear-groups", "--no-new-privs", "--bounding-set=-all"]);
        command.args([format!("--reuid={}", security["runAsUser"]), format!("--regid={}", security["runAsGroup"])]);
        command.args(texts(&self.config["Entrypoint"]));
        command
    }
}
