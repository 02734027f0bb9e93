//! The exports of `weir.js`.

use std::process::Command;

use weir_testkit::*;

use super::{Listing, Version, expect_kept};

pub fn exports(version: &Version) -> Listing {
    let script = "for (const [name, value] of Object.entries(await import('./weir.js'))) console.log(`${name}: ${typeof value}`)";
    let mut node = Command::new("node");
    node.current_dir(version.source.join("web/client")).args(["--input-type=module", "--eval", script]);
    run(&mut node).lines().map(String::from).collect()
}

#[test]
fn every_export_is_kept() {
    expect_kept("client.txt", &exports(&Version::today()));
}
