//! The manual against the product.

use weir_config::SPECS;
use weir_testkit::*;

#[test]
fn the_manual_has_every_setting_as_the_code_has_it() {
    let page = include_str!("../../docs/settings.md");
    let rows: Vec<_> = SPECS
        .iter()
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
