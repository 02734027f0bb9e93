//! A replicated table on disk: a line of JSON for each change.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use parking_lot::RwLock;
use tokio::{sync::Mutex, task::spawn_blocking};

use super::rows::{Row, Rows};

/// The file is written afresh once it has this many lines more than twice its rows.
const SLACK: usize = 256;

pub(super) struct Journal {
    path: PathBuf,
    /// How many the file has. Unset after a failed write.
    lines: Mutex<Option<usize>>,
}

impl Journal {
    /// A line that a crash cut short is passed over. This blocks.
    pub fn open(path: PathBuf) -> (Self, Vec<(String, Row)>) {
        let text = fs::read(&path).unwrap_or_default();
        let rows: Vec<_> = text.split(|byte| *byte == b'\n').flat_map(serde_json::from_slice).collect();
        (Self { path, lines: Some(rows.len()).into() }, rows)
    }

    pub async fn append(&self, news: Vec<(String, Row)>, all: &RwLock<Rows>) {
        let mut lines = self.lines.lock().await;
        let appended =
            lines.map(|lines| lines + news.len()).filter(|lines| *lines < 2 * all.read().iter().len() + SLACK);
        let rows = match appended {
            Some(_) => news,
            None => all.read().iter().map(|(name, row)| (name.clone(), row.clone())).collect(),
        };
        let total = appended.unwrap_or(rows.len());
        let path = self.path.clone();
        let save = move || if appended.is_some() { write(&path, &rows) } else { replace(&path, &rows) };
        let saved = spawn_blocking(save).await.map_err(io::Error::from).flatten();
        if let (Err(error), Some(_)) = (&saved, *lines) {
            tracing::warn!(%error, path = %self.path.display(), "cannot keep a table on disk; only the directory has it");
        }
        *lines = saved.ok().map(|()| total);
    }
}

fn write(path: &Path, rows: &[(String, Row)]) -> io::Result<()> {
    let mut text = Vec::new();
    for row in rows {
        text.push(b'\n');
        serde_json::to_writer(&mut text, row)?;
    }
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    // Rows may hold passwords.
    let mut file = OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
    file.write_all(&text).and_then(|()| file.sync_data())
}

fn replace(path: &Path, rows: &[(String, Row)]) -> io::Result<()> {
    let draft = path.with_extension(std::process::id().to_string());
    write(&draft, rows).and_then(|()| fs::rename(&draft, path)).inspect_err(|_| drop(fs::remove_file(&draft)))
}
