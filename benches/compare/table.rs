//! The results as Markdown.

use crate::measure::{Figures, Row, leads};

const HEAD: &str = "| Load | Server | CPU s/GB | weir's lead | Cores | Peak MiB | KiB per viewer | First picture, ms | \
                    Delay p50, ms | Delay p99, ms | Missed |\n|---|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|\n";

pub fn write(rows: &[Row]) -> String {
    let line = |(index, row): (usize, &Row)| {
        let Figures { cpu_per_gb, cores, first_picture_ms, delay_p50_ms, delay_p99_ms, missed, .. } = row.figures;
        let is_first = index == 0 || rows[index - 1].work.name != row.work.name;
        let load = is_first.then(|| format!("{}, {} × {}", row.work.name, row.work.streams, row.work.viewers));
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
