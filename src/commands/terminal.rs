//! Output for people and for pipes.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::Result;
use comfy_table::{Table, presets};
use indicatif::{ProgressBar, ProgressStyle};

/// Unlike `println!`, this takes a closed pipe calmly.
pub fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Counts bytes on standard error, if that is a terminal.
pub fn progress() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {elapsed_precise} {decimal_bytes} {msg}")
        .expect("the template is fixed");
    let bar = ProgressBar::new_spinner().with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

/// Other people's text must not send commands to the terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

/// Bits per second.
pub fn bitrate(bits: f64) -> String {
    let (scale, unit) =
        [(1e9, "Gbit/s"), (1e6, "Mbit/s")].into_iter().find(|(scale, _)| bits >= *scale).unwrap_or((1e3, "kbit/s"));
    format!("{:.1} {unit}", bits / scale)
}

pub fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    table.add_rows(rows.map(|row| row.iter().map(|cell| printable(cell)).collect::<Vec<_>>()));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}
