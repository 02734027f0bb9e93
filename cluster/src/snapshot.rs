//! The tables that a node without Redis keeps on disk. They are written behind, so that a slow disk delays nobody.

use std::{
    collections::BTreeMap,
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::Notify, task::spawn_blocking, time::sleep};

use crate::directory::Table;

/// Changes that come within this time are written together, and a write that failed is tried again after it.
const PAUSE: Duration = Duration::from_millis(200);

/// Each table's entries, by its name.
type Tables = BTreeMap<String, BTreeMap<String, Arc<str>>>;

pub(crate) struct Snapshot {
    path: PathBuf,
    tables: Mutex<Tables>,
    changed: Notify,
    /// What the file holds.
    saved: tokio::sync::Mutex<Tables>,
    has_failed: Mutex<bool>,
}

impl Snapshot {
    /// Also returns the entries that an earlier run left. This blocks.
    pub fn open(path: PathBuf, lasting: &[Table]) -> (Arc<Self>, BTreeMap<(Table, String), String>) {
        let read = fs::read(&path).and_then(|text| Ok(serde_json::from_slice::<Tables>(&text)?));
        let mut saved = read.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound && !lasting.is_empty() {
                tracing::error!(%error, path = %path.display(), "cannot read the events that an earlier run left");
            }
            Tables::new()
        });
        saved.retain(|name, _| lasting.iter().any(|table| table.name() == name));
        let mut entries = BTreeMap::new();
        for table in lasting {
            let left = saved.entry(table.name().into()).or_default();
            entries.extend(left.iter().map(|(key, text)| ((*table, key.clone()), text.to_string())));
        }
        let tables = saved.clone().into();
        let snapshot =
            Arc::new(Self { path, tables, changed: Notify::new(), saved: saved.into(), has_failed: false.into() });
        tokio::spawn(snapshot.clone().keep_saving());
        (snapshot, entries)
    }

    pub fn note(&self, table: Table, key: &str, text: Option<&str>) {
        let mut tables = self.tables.lock();
        let Some(entries) = tables.get_mut(table.name()) else { return };
        match text {
            Some(text) => entries.insert(key.into(), text.into()),
            None => entries.remove(key),
        };
        self.changed.notify_one();
    }

    /// Returns once the file is up to date, or has failed to become so.
    pub async fn save(&self) {
        let mut saved = self.saved.lock().await;
        let tables = self.tables.lock().clone();
        if tables == *saved {
            return;
        }
        let path = self.path.clone();
        let write = move || replace(&path, &serde_json::to_vec(&tables)?).map(|()| tables);
        let written = spawn_blocking(write).await.map_err(io::Error::from).flatten();
        let had_failed = std::mem::replace(&mut *self.has_failed.lock(), written.is_err());
        match written {
            Ok(tables) => *saved = tables,
            Err(error) => {
                if !had_failed {
                    tracing::warn!(%error, path = %self.path.display(), "cannot keep events on disk; trying again");
                }
                self.changed.notify_one();
            }
        }
    }

    async fn keep_saving(self: Arc<Self>) {
        loop {
            self.changed.notified().await;
            self.save().await;
            sleep(PAUSE).await;
        }
    }
}

/// Creates the file if need be, for its owner alone, and returns once the disk has the text.
pub(crate) fn append(path: &Path, text: &[u8]) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let mut file = OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
    file.write_all(text).and_then(|()| file.sync_data())
}

/// A crash leaves the old file or the new one.
pub(crate) fn replace(path: &Path, text: &[u8]) -> io::Result<()> {
    let draft = path.with_extension(std::process::id().to_string());
    // In a container, every run has the same process id.
    let _ = fs::remove_file(&draft);
    append(&draft, text).and_then(|()| fs::rename(&draft, path)).inspect_err(|_| drop(fs::remove_file(&draft)))
}
