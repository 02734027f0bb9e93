//! The manual against the product.

use std::{collections::BTreeSet, process::Command};

use weir_testkit::*;

#[test]
fn the_manual_has_every_setting_as_the_code_has_it() {
    let page = include_str!("../../docs/settings.md");
    let rows: Vec<_> = weir::faces::sources()
        .specs()
        .map(|spec| {
            let default = if spec.default.is_empty() { String::new() } else { format!("`{}`", spec.default) };
            format!("| `{}` | {default} | {} |", spec.key, spec.help)
        })
        .collect();
    let table = format!("|---|---|---|\n{}\n\n", rows.join("\n"));
    assert!(page.contains(&table), "docs/settings.md should have this table:\n{table}");
}

#[test]
fn the_manual_has_every_metric() {
    let (page, metrics) = (include_str!("../../docs/operations.md"), Node::start(&[]).admin("GET", "/metrics").body);
    let names =
        metrics.lines().filter(|line| !line.starts_with('#')).map(|line| line.split(['{', ' ']).next().unwrap());
    names.for_each(|name| assert!(page.contains(&format!("`{name}`")), "docs/operations.md lacks {name}"));
}

#[test]
fn every_metric_of_the_dashboard_and_the_alerts_exists() {
    let (dashboard, alerts) =
        (include_str!("../../helm/monitoring/dashboard.json"), include_str!("../../helm/monitoring/alerts.yaml"));
    assert!(serde_json::from_str::<serde_json::Value>(dashboard).unwrap()["panels"].is_array());
    let metrics = Node::start(&[]).admin("GET", "/metrics").body;
    for text in [dashboard, alerts] {
        let named: Vec<_> = text
            .split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_')
            .filter(|word| word.starts_with("weir_"))
            .collect();
        assert!(named.len() > 5);
        named.iter().for_each(|name| {
            assert!(metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)), "no node has {name}")
        });
    }
}

/// A test says which rows it covers, above its `#[test]`.
#[test]
fn every_limit_has_a_test() {
    let folders = ["tests", "actors", "protocol", "media"];
    let tags = run(Command::new("grep").args(["-rh", "--include=*.rs", "^/// Limit: "]).args(folders));
    let tagged: BTreeSet<_> = tags.lines().map(|line| &line["/// Limit: ".len()..]).collect();
    let rows =
        include_str!("../../docs/limits.md").lines().filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
    assert_eq!(rows.skip(1).collect::<BTreeSet<_>>(), tagged);
}
