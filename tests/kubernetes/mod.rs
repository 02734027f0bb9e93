//! The chart on a real Kubernetes: one that `scripts/cluster` starts, or with `TEST_IMAGE` the one in `KUBECONFIG`.

mod autoscaling;
mod deploys;
mod mishaps;
mod release;
mod show;
mod streamers;
mod viewers;

use std::{env, process::Command, thread};

use weir_testkit::*;

/// Without a cluster, this starts one, and runs the calling test again on its network.
fn in_cluster(test: impl FnOnce()) {
    if env::var_os("TEST_IMAGE").is_some() {
        return test();
    }
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/cluster"));
    script.arg("with").arg(weir().get_program()).arg(env::current_exe().unwrap());
    script.args(["--exact", thread::current().name().unwrap(), "--include-ignored", "--nocapture"]);
    assert!(script.status().unwrap().success());
}

/// For tests that drain or cut off a host, which they must not do to somebody's cluster.
fn in_own_cluster(test: impl FnOnce()) {
    in_cluster(|| {
        assert!(env::var_os("KUBE_STATE").is_some(), "this test runs only on the cluster of scripts/cluster");
        test();
    });
}
