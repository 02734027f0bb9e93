//! The manual against the product.

use std::{collections::BTreeSet, fs, process::Command};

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

/// Goes by the declarations, since a metric with labels has no sample until it has counted something.
#[test]
fn the_manual_has_every_metric_and_no_other() {
    let metrics = Node::start_tls(&Certificate::issue(), free_port(), &[]).admin("GET", "/metrics").body;
    let sample_name = |declaration: &str| match declaration.split_once(' ').unwrap() {
        (name, "counter") => format!("{name}_total"),
        (name, "info") => format!("{name}_info"),
        (name, _) => name.into(),
    };
    let declared: BTreeSet<_> =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(sample_name).collect();
    let rows = include_str!("../../docs/operations.md").lines().filter(|line| line.starts_with("| `weir_"));
    let names = rows.flat_map(|row| row.split('|').nth(1).unwrap().split(','));
    let documented: BTreeSet<_> = names.map(|name| name.trim().trim_matches('`').to_owned()).collect();
    assert!(!declared.is_empty());
    assert_eq!(documented, declared);
}

#[test]
fn every_metric_of_the_dashboard_and_the_alerts_exists() {
    let dashboard = include_str!("../../helm/monitoring/dashboard.json");
    let alerts = include_str!("../../helm/monitoring/alerts.yaml");
    assert!(serde_json::from_str::<serde_json::Value>(dashboard).unwrap()["panels"].is_array());
    let metrics = Node::start_tls(&Certificate::issue(), free_port(), &[]).admin("GET", "/metrics").body;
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

/// The rows that a source file's tests say they cover. A tag on anything but a test that runs is an error.
fn tagged_limits(source: &str) -> Result<Vec<&str>, String> {
    let lines: Vec<_> = source.lines().map(str::trim).collect();
    let mut limits = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        let Some(limit) = line.strip_prefix("/// Limit: ") else { continue };
        let item = lines[index..].iter().take_while(|line| line.starts_with("///") || line.starts_with("#["));
        let attributes: Vec<_> =
            item.filter_map(|line| line.strip_prefix("#[")?.split([']', '(', ' ']).next()).collect();
        let is_test = attributes.iter().any(|name| name.rsplit("::").next() == Some("test"));
        if !is_test || attributes.contains(&"ignore") || attributes.contains(&"cfg") {
            return Err(format!("{limit:?} stands on no test that runs"));
        }
        limits.push(limit);
    }
    Ok(limits)
}

/// A test says which rows it covers, above its `#[test]`.
#[test]
fn every_limit_is_claimed_by_a_test_that_runs() {
    let search = ["-rl", "--include=*.rs", "--exclude-dir=target", "--exclude-dir=node_modules", "^ */// Limit: ", "."];
    let files = run(Command::new("grep").args(search));
    let sources: Vec<_> = files.lines().map(|file| fs::read_to_string(file).unwrap()).collect();
    let tagged: BTreeSet<_> = sources.iter().flat_map(|source| tagged_limits(source).unwrap()).collect();
    let table = include_str!("../../docs/limits.md").lines().take_while(|line| !line.starts_with("## "));
    let rows = table.filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
    assert_eq!(rows.skip(1).collect::<BTreeSet<_>>(), tagged);
}

#[test]
fn a_tag_counts_only_on_a_test_that_runs() {
    assert_eq!(tagged_limits("/// Limit: A\n/// Limit: B\n#[tokio::test]\nasync fn a() {}"), Ok(vec!["A", "B"]));
    assert!(tagged_limits("/// Limit: A\nfn helper() {}\n#[test]\nfn a() {}").is_err());
    assert!(tagged_limits("/// Limit: A\n#[test]\n#[ignore]\nfn a() {}").is_err());
}
