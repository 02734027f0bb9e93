//! The results as Markdown.

use crate::measure::{Figures, Row, leads};

const HEAD: &str = "| Load | Server | CPU s/GB | weir's lead | Cores | Peak MiB | KiB per viewer | First picture, ms | \
                    Delay p50, ms | Delay p99, ms | Missed |\n|---|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|\n";

pub fn write(rows: &[Row]) -> String {
    let line = |(index, row): (usize, &Row)| {
        let Figures { cpu_per_gb, cores, first_picture_ms, delay_p50_ms, delay_p99_ms, missed, .. } = row.figures;
        let is_first = index == 0 || rows[index - 1].work.name != row.work.name;
        let load = is_first.then(|| row.work.title());
        format!(
            "| {} | {} | {cpu_per_gb:.2} | {} | {cores:.2} | {:.0} | {:.0} | {first_picture_ms:.0} | {delay_p50_ms:.0} | \
             {delay_p99_ms:.0} | {missed} |\n",
            load.unwrap_or_default(),
            row.server,
            row.lead(rows).map(leads).unwrap_or_default(),
            row.figures.peak_bytes / f64::from(1 << 20),
            row.figures.bytes_per_viewer / 1024.0,
        )
    };
    format!("\n{HEAD}{}\n", rows.iter().enumerate().map(line).collect::<String>())
}

/// Each row, with the title of its load, which only a load's first row has.
fn rows_in(table: &str) -> impl Iterator<Item = (&str, &str)> {
    table.trim().lines().skip(2).scan("", |title, line| {
        *title = cell(line, 0).filter(|own| !own.is_empty()).unwrap_or(title);
        Some((*title, line))
    })
}

fn cell(line: &str, index: usize) -> Option<&str> {
    line.split('|').nth(index + 1).map(str::trim)
}

/// The loads of these titles, each from `new` if that has it.
pub fn merge(old: &str, new: &str, titles: &[String]) -> String {
    let rows_of = |title: &String| {
        let table = if rows_in(new).any(|(own, _)| own == title) { new } else { old };
        rows_in(table).filter(|(own, _)| own == title).map(|(_, line)| line).collect::<Vec<_>>()
    };
    let lines: Vec<_> = new.trim().lines().take(2).chain(titles.iter().flat_map(rows_of)).collect();
    format!("\n{}\n\n", lines.join("\n"))
}

pub struct Lead<'a> {
    pub load: &'a str,
    pub peer: &'a str,
    pub factor: f64,
}

pub fn leads_in(table: &str) -> Vec<Lead<'_>> {
    let lead = |(load, line)| {
        Some(Lead { load, peer: cell(line, 1)?, factor: cell(line, 3)?.split_once('×')?.0.parse().ok()? })
    };
    rows_in(table).filter_map(lead).collect()
}
