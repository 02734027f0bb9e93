//! `weir config`

use anyhow::Result;
use weir_config::{Origin, Sources};

use super::terminal::print;

pub fn run(sources: &Sources) -> Result<()> {
    let loaded = sources.load()?;
    crate::faces::check_for_serving(&loaded)?;
    let assignments: Vec<_> = loaded
        .entries
        .iter()
        .map(|entry| format!("{} = {}", entry.spec.key, serde_json::json!(entry.shown())))
        .collect();
    let lines = assignments.into_iter().zip(&loaded.entries).map(|(assignment, entry)| match &entry.origin {
        Origin::Default => assignment,
        origin => format!("{assignment:47} # from {origin}"),
    });
    print(&lines.collect::<Vec<_>>().join("\n"))
}
