//! The stored files that are being played. Each is indexed once for all its viewers.

use std::{
    collections::HashMap,
    io,
    path::PathBuf,
    sync::{Arc, Weak},
    time::SystemTime,
};

use parking_lot::Mutex;
use tokio::{
    sync::{OnceCell, Semaphore},
    task::spawn_blocking,
};
use weir_media::{MediaError, file::Recording};

use super::file_input::FileInput;
use crate::{
    budget::{Budget, Charge},
    library::RemoteFile,
    session::CloseReason,
};

/// An index is charged once its size is known, so few are built at a time.
const CONCURRENT_SCANS: usize = 2;

pub(super) enum Location {
    /// With its size, and when it was changed.
    Local(PathBuf, u64, Option<SystemTime>),
    Remote(Arc<dyn RemoteFile>),
}

/// A file that has changed is another one.
type Version = (PathBuf, u64, Option<SystemTime>);

pub(crate) struct OpenFiles {
    files: Mutex<HashMap<Version, Weak<OpenFile>>>,
    scans: Arc<Semaphore>,
}

#[derive(Default)]
pub(super) struct OpenFile(OnceCell<Indexed>);

struct Indexed {
    /// It stays at the start, and viewers get forks of it.
    recording: Mutex<Recording>,
    input: FileInput,
    _charge: Charge,
}

impl Default for OpenFiles {
    fn default() -> Self {
        Self { files: Mutex::default(), scans: Semaphore::new(CONCURRENT_SCANS).into() }
    }
}

impl OpenFiles {
    /// The index is kept for as long as any [`OpenFile`] is.
    pub(super) async fn open(
        &self,
        location: Location,
        budget: &Arc<Budget>,
    ) -> Result<(Arc<OpenFile>, Recording), CloseReason> {
        let file = self.share(match &location {
            Location::Local(path, size, modified) => (path.clone(), *size, *modified),
            Location::Remote(file) => (file.version().into(), file.length(), None),
        });
        let indexed = file.0.get_or_try_init(|| self.scan(location, budget)).await?;
        let recording = indexed.recording.lock().fork(Box::new(indexed.input.clone()));
        Ok((file, recording))
    }

    fn share(&self, version: Version) -> Arc<OpenFile> {
        let mut files = self.files.lock();
        files.get(&version).and_then(Weak::upgrade).unwrap_or_else(|| {
            let file = Arc::default();
            files.retain(|_, file| file.strong_count() > 0);
            files.insert(version, Arc::downgrade(&file));
            file
        })
    }

    async fn scan(&self, location: Location, budget: &Arc<Budget>) -> Result<Indexed, CloseReason> {
        let turn = self.scans.clone().acquire_owned().await;
        let scan = move || {
            // It is held here, since the scan goes on when its viewer leaves.
            let _turn = turn;
            let input = match location {
                Location::Local(path, ..) => FileInput::open(&path)?,
                Location::Remote(file) => FileInput::remote(file),
            };
            Recording::open(Box::new(input.clone())).map(|recording| (recording, input))
        };
        let (recording, input) =
            spawn_blocking(scan).await.map_err(|error| MediaError::from(io::Error::from(error)))??;
        let charge = Charge::new(budget, recording.index_bytes() + input.shared_bytes())?;
        Ok(Indexed { recording: recording.into(), input, _charge: charge })
    }
}
