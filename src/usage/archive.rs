//! The sheets on this node's disk. Each file is a line with its version, and a line with its rows.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufRead, BufReader},
    path::PathBuf,
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use weir_core::{clock, context::NodeContext};

use super::sheet::{Sheet, SheetId};

/// Every method blocks, so they are reached through [`Archive::with`].
pub(super) struct Archive {
    node: Arc<NodeContext>,
    folder: PathBuf,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    sheets: BTreeMap<SheetId, Stored>,
    bytes: u64,
    /// Earlier periods were dropped for room, and are not fetched again.
    first_period: u64,
}

struct Stored {
    version: u64,
    bytes: u64,
}

impl Index {
    fn insert(&mut self, id: SheetId, stored: Stored) {
        self.bytes += stored.bytes;
        self.bytes -= self.sheets.insert(id, stored).map_or(0, |earlier| earlier.bytes);
    }
}

impl Archive {
    pub fn open(node: Arc<NodeContext>) -> Arc<Self> {
        let folder = node.settings.data_dir.join(".usage");
        let mut index = Index::default();
        let files = fs::read_dir(&folder).into_iter().flatten().flatten();
        files.filter_map(|file| describe(&file)).for_each(|(id, stored)| index.insert(id, stored));
        Arc::new(Self { node, folder, index: index.into() })
    }

    pub async fn with<T: Default + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let archive = self.clone();
        spawn_blocking(move || work(&archive)).await.unwrap_or_default()
    }

    pub fn versions(&self) -> Vec<(SheetId, u64)> {
        self.index.lock().sheets.iter().map(|(id, stored)| (*id, stored.version)).collect()
    }

    pub fn lacks(&self, id: SheetId, version: u64) -> bool {
        self.is_news(&self.index.lock(), id, version)
    }

    pub fn read(&self, id: SheetId) -> io::Result<Sheet> {
        let text = fs::read_to_string(self.path(id))?;
        let (version, rows) = text.split_once('\n').ok_or(io::ErrorKind::InvalidData)?;
        Ok(Sheet { id, version: version.parse().map_err(io::Error::other)?, rows: rows.into() })
    }

    /// Keeps it, unless a later version is here.
    pub fn keep(&self, sheet: &Sheet) {
        let mut index = self.index.lock();
        if !self.is_news(&index, sheet.id, sheet.version) {
            return;
        }
        let text = format!("{}\n{}", sheet.version, sheet.rows);
        // Nodes on one host may share the folder.
        let draft = self.folder.join(format!("draft-{}", std::process::id()));
        let written = fs::create_dir_all(&self.folder)
            .and_then(|()| fs::write(&draft, &text))
            .and_then(|()| fs::rename(&draft, self.path(sheet.id)));
        match written {
            Ok(()) => index.insert(sheet.id, Stored { version: sheet.version, bytes: text.len() as u64 }),
            Err(error) => weir_core::throttled!(warn, %error, "cannot keep usage in the data folder"),
        }
    }

    /// Drops what is past the retention, and then whole periods, oldest first, until the rest fits.
    pub fn trim(&self) {
        let mut index = self.index.lock();
        let newest = index.sheets.last_key_value().map_or(0, |(id, _)| id.period);
        while let Some(oldest) = index.sheets.first_key_value().map(|(id, _)| *id) {
            if self.is_kept(&index, oldest) {
                if index.bytes <= self.node.settings.usage_max_size.0 as u64 || oldest.period == newest {
                    return;
                }
                weir_core::throttled!(warn, "usage.max_size is reached, so the oldest usage is dropped early");
                index.first_period = oldest.period + 1;
            }
            index.bytes -= index.sheets.remove(&oldest).map_or(0, |stored| stored.bytes);
            let _ = fs::remove_file(self.path(oldest));
        }
    }

    fn is_news(&self, index: &Index, id: SheetId, version: u64) -> bool {
        self.is_kept(index, id) && index.sheets.get(&id).is_none_or(|stored| stored.version < version)
    }

    fn is_kept(&self, index: &Index, id: SheetId) -> bool {
        let settings = &self.node.settings;
        let lifetime = settings.usage_period.saturating_add(settings.usage_retention.0).as_secs();
        id.period >= index.first_period && id.period.saturating_add(lifetime) > clock::unix_seconds()
    }

    fn path(&self, id: SheetId) -> PathBuf {
        self.folder.join(format!("{}-{}.jsonl", id.period, id.node))
    }
}

fn describe(file: &fs::DirEntry) -> Option<(SheetId, Stored)> {
    let name = file.file_name();
    let (period, node) = name.to_str()?.strip_suffix(".jsonl")?.split_once('-')?;
    let version = BufReader::new(File::open(file.path()).ok()?).lines().next()?.ok()?.parse().ok()?;
    let id = SheetId { period: period.parse().ok()?, node: node.parse().ok()? };
    Some((id, Stored { version, bytes: file.metadata().ok()?.len() }))
}
