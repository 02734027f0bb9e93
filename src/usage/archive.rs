//! The sheets on this node's disk. Each file is a line with its version, and a line with its rows.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufRead, BufReader},
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use weir_core::{clock, context::NodeContext};

use super::sheet::{Row, Sheet, SheetId};

/// The version of a sheet whose file cannot be read. Any whole copy replaces it.
pub(super) const DAMAGED: u64 = 0;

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
    /// Its rows, for as long as the disk refuses them.
    unsaved: Option<String>,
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
        for file in files {
            let Some((id, stored)) = describe(&file) else { continue };
            if stored.version == DAMAGED {
                report_damage(&file.path());
            }
            index.insert(id, stored);
        }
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

    /// Whether periods that begin in this time were dropped for room, before their retention was over.
    pub fn has_dropped(&self, time: &Range<u64>) -> bool {
        let last_dropped = self.index.lock().first_period.checked_sub(1);
        last_dropped.is_some_and(|last| time.start <= last && !self.has_expired(last))
    }

    pub fn has_expired(&self, period: u64) -> bool {
        let settings = &self.node.settings;
        let lifetime = settings.usage_period.saturating_add(settings.usage_retention.0).as_secs();
        clock::is_confirmed() && period.saturating_add(lifetime) <= clock::unix_seconds()
    }

    /// `None` if it is gone. One that is damaged is an error of the kind `InvalidData`, and is offered to nobody.
    pub fn read(&self, id: SheetId) -> io::Result<Option<(Sheet, Vec<Row>)>> {
        if let Some(Stored { version, unsaved: Some(rows), .. }) = self.index.lock().sheets.get(&id) {
            return Ok(Some((Sheet { id, version: *version, rows: rows.clone() }, serde_json::from_str(rows)?)));
        }
        let file = match fs::read(self.path(id)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let mut index = self.index.lock();
                if !self.path(id).exists() {
                    index.bytes -= index.sheets.remove(&id).map_or(0, |stored| stored.bytes);
                }
                return Ok(None);
            }
            file => file?,
        };
        let parse = || {
            let (version, rows) = str::from_utf8(&file).ok()?.split_once('\n')?;
            Some((Sheet { id, version: version.parse().ok()?, rows: rows.into() }, serde_json::from_str(rows).ok()?))
        };
        if let Some(read) = parse() {
            return Ok(Some(read));
        }
        if let Some(stored) = self.index.lock().sheets.get_mut(&id).filter(|stored| stored.version != DAMAGED) {
            stored.version = DAMAGED;
            report_damage(&self.path(id));
        }
        Err(io::ErrorKind::InvalidData.into())
    }

    /// For another node or the bucket.
    pub fn whole_copy(&self, id: SheetId) -> Option<Sheet> {
        Some(self.read(id).ok()??.0)
    }

    /// Keeps it, unless a later version is here.
    pub fn keep(&self, sheet: &Sheet) {
        let mut index = self.index.lock();
        if !self.is_news(&index, sheet.id, sheet.version) {
            return;
        }
        let unsaved = (!self.save(sheet.id, sheet.version, &sheet.rows)).then(|| sheet.rows.clone());
        index.insert(sheet.id, Stored { version: sheet.version, bytes: sheet.rows.len() as u64, unsaved });
    }

    /// Writes what the disk has refused, if it takes it now.
    pub fn save_again(&self) {
        for (id, stored) in &mut self.index.lock().sheets {
            if stored.unsaved.as_ref().is_some_and(|rows| !self.save(*id, stored.version, rows)) {
                return;
            }
            stored.unsaved = None;
        }
    }

    fn save(&self, id: SheetId, version: u64, rows: &str) -> bool {
        // Nodes on one host may share the folder.
        let draft = self.folder.join(format!("draft-{}", std::process::id()));
        let written = fs::create_dir_all(&self.folder)
            .and_then(|()| fs::write(&draft, format!("{version}\n{rows}")))
            .and_then(|()| fs::rename(&draft, self.path(id)));
        if let Err(error) = &written {
            weir_core::throttled!(warn, %error, "cannot keep usage in the data folder; trying again");
        }
        written.is_ok()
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
        id.period >= index.first_period && !self.has_expired(id.period)
    }

    fn path(&self, id: SheetId) -> PathBuf {
        self.folder.join(format!("{}-{}.jsonl", id.period, id.node))
    }
}

fn describe(file: &fs::DirEntry) -> Option<(SheetId, Stored)> {
    let name = file.file_name();
    let (period, node) = name.to_str()?.strip_suffix(".jsonl")?.split_once('-')?;
    let id = SheetId { period: period.parse().ok()?, node: node.parse().ok()? };
    let bytes = file.metadata().ok()?.len();
    // Its rows are parsed only when they are needed, but a file that is cut shows at its end.
    let version = || {
        let opened = File::open(file.path()).ok()?;
        let mut last = [0];
        opened.read_exact_at(&mut last, bytes.checked_sub(1)?).ok().filter(|()| last == *b"]")?;
        BufReader::new(opened).lines().next()?.ok()?.parse().ok()
    };
    Some((id, Stored { version: version().unwrap_or(DAMAGED), bytes, unsaved: None }))
}

fn report_damage(file: &Path) {
    tracing::error!(
        ?file,
        "a usage file is damaged; its period is partial until a whole copy is found, or you delete it"
    );
}
