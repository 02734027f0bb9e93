//! A replicated table on disk: a line of JSON for each change.

use std::{
    fs::{self},
    io::{self},
    path::PathBuf,
};

use parking_lot::RwLock;
use tokio::{
    sync::{Mutex, Notify},
    task::spawn_blocking,
};

use super::rows::{Row, Rows};
use crate::snapshot::{append, replace};

/// The file is written afresh once it has this many lines more than twice its rows.
const SLACK: usize = 256;

pub(super) struct Journal {
    path: PathBuf,
    /// How many the file has. Unset after a failed write.
    lines: Mutex<Option<usize>>,
    failure: Notify,
}

impl Journal {
    /// A line that a crash cut short is passed over. This blocks.
    pub fn open(path: PathBuf) -> (Self, Vec<(String, Row)>) {
        let text = fs::read(&path).unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::error!(%error, path = %path.display(), "cannot read a table from disk");
            }
            Vec::new()
        });
        let rows: Vec<_> = text.split(|byte| *byte == b'\n').flat_map(serde_json::from_slice).collect();
        (Self { path, lines: Some(rows.len()).into(), failure: Notify::new() }, rows)
    }

    /// Returns when a write has failed. The next one then writes all rows.
    pub async fn failed(&self) {
        self.failure.notified().await;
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
        let save =
            move || if appended.is_some() { append(&path, &text_of(&rows)?) } else { replace(&path, &text_of(&rows)?) };
        let saved = spawn_blocking(save).await.map_err(io::Error::from).flatten();
        if let (Err(error), Some(_)) = (&saved, *lines) {
            tracing::warn!(%error, path = %self.path.display(), "cannot keep a table on disk; trying again");
        }
        if saved.is_err() {
            self.failure.notify_one();
        }
        *lines = saved.ok().map(|()| total);
    }
}

fn text_of(rows: &[(String, Row)]) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    for row in rows {
        text.push(b'\n');
        serde_json::to_writer(&mut text, row)?;
    }
    Ok(text)
}
