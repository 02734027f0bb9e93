//! The chart's values, by what each does to the manifests.

use std::process::Command;

use weir_testkit::*;

use super::{INPUTS, Listing, Version, expect_kept, releases};

/// Each line of each manifest, after that manifest's template.
fn render(version: &Version, values: &[&str]) -> Listing {
    let mut helm = Command::new("helm");
    helm.args(["template", "live"]).arg(version.source.join("helm"));
    helm.args(values.iter().flat_map(|file| ["--values", file]));
    let mut listing = Listing::new();
    for manifest in run(&mut helm).split("# Source: weir/templates/").skip(1) {
        let (template, text) = manifest.split_once('\n').unwrap();
        // A Secret's data is random, a checksum changes with any addition, and the monitoring files are no values.
        let is_generated = text.contains("\nkind: Secret\n") || template == "monitoring.yaml";
        let text =
            if is_generated { text.split("\ndata:").next().unwrap().split("\nspec:").next().unwrap() } else { text };
        let lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#') && !line.contains("checksum/"));
        let lines = lines.filter(|line| !line.is_empty() && *line != "---");
        let lines = lines.filter(|line| !line.starts_with("helm.sh/chart:") && !line.contains("kubernetes.io/version"));
        listing.extend(lines.map(|line| format!("{template}: {line}")));
    }
    listing
}

/// What each file of values adds to the manifests, and what the one that switches things off takes away.
pub fn effects(version: &Version) -> Listing {
    let plain = render(version, &[]);
    let mut listing = Listing::new();
    for name in ["everything", "external", "nothing"] {
        let changed = render(version, &[&format!("{INPUTS}/{name}.yaml")]);
        listing.extend(changed.difference(&plain).map(|line| format!("{name} adds {line}")));
        if name == "nothing" {
            let is_telling = |line: &&String| line.contains(": kind: ") || line.contains("containerPort");
            listing.extend(plain.difference(&changed).filter(is_telling).map(|line| format!("{name} drops {line}")));
        }
    }
    listing
}

#[test]
fn every_value_has_the_effect_that_it_had() {
    expect_kept("helm.txt", &effects(&Version::today()));
}

/// As an upgrade does that was given a copy of them.
#[test]
fn the_released_defaults_are_accepted() {
    for release in releases() {
        let rendered = render(&Version::today(), &[release.join("values.yaml").to_str().unwrap()]);
        assert!(rendered.contains("deployment.yaml: replicas: 3"));
    }
}
