//! Lists and clears folders, on disk or in the bucket.

use std::{fs, io, ops::ControlFlow, path::Path, sync::atomic::Ordering::Relaxed, time::UNIX_EPOCH};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStore;
use tokio::task::spawn_blocking;
use weir_core::{clock, paths::is_plain_name};

use super::{
    backend::{Backend, Store},
    bucket::{failure, path},
    folder,
};

const CONCURRENT_DELETIONS: usize = 16;

pub struct Listed {
    pub name: String,
    pub size: u64,
    /// In milliseconds since 1970.
    pub modified: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pick {
    Take,
    Skip,
    Stop,
}

impl Store {
    /// The files at any depth in `folder` that `pick` takes, by name. It is shown those whose names there follow `after`.
    pub async fn list(
        &self,
        folder: &str,
        after: &str,
        mut pick: impl FnMut(&str) -> Pick + Send + 'static,
    ) -> io::Result<Vec<Listed>> {
        let offset = format!("{folder}/{after}");
        let mut listed = Vec::new();
        match self.backend.clone() {
            _ if !is_plain_name(folder) => Ok(listed),
            Backend::Folder(root) => {
                let folder = format!("{folder}/");
                spawn_blocking(move || walk(&root, &folder, &offset, &mut pick, &mut listed).map(|_| listed)).await?
            }
            Backend::Bucket(spool) => {
                let prefix = path(folder)?;
                let mut objects = match after {
                    "" => spool.bucket.client.list(Some(&prefix)),
                    _ => spool.bucket.client.list_with_offset(Some(&prefix), &path(&offset)?),
                };
                while let Some(object) = objects.try_next().await.map_err(failure)? {
                    let name = String::from(object.location);
                    let modified = object.last_modified.timestamp_millis().unsigned_abs();
                    match pick(&name) {
                        Pick::Take => listed.push(Listed { name, size: object.size, modified }),
                        Pick::Skip => {}
                        Pick::Stop => break,
                    }
                }
                spool.bucket.may_list.store(true, Relaxed);
                Ok(listed)
            }
        }
    }

    /// The names of the folders right in `folder`, in the order in which their files are listed.
    pub(crate) async fn folders(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut names: Vec<_> = match self.backend.clone() {
            _ if !is_plain_name(folder) => Vec::new(),
            Backend::Folder(root) => {
                let folder = root.join(folder);
                spawn_blocking(move || entries(&folder)).await??
            }
            Backend::Bucket(spool) => {
                let listed = spool.bucket.client.list_with_delimiter(Some(&path(folder)?)).await.map_err(failure)?;
                listed.common_prefixes.iter().filter_map(|inner| Some(format!("{}/", inner.filename()?))).collect()
            }
        };
        names.sort_unstable();
        Ok(names.into_iter().filter_map(|name| name.strip_suffix('/').map(Into::into)).collect())
    }

    /// Unlike [`Store::delete`], it waits for the bucket, and tells of a failure.
    pub(crate) async fn remove(&self, name: String) -> io::Result<()> {
        match self.backend.clone() {
            // It also fails for a folder that is not empty yet.
            Backend::Folder(root) => {
                spawn_blocking(move || {
                    folder::delete(&root, &name).or_else(
                        |error| {
                            if root.join(name).exists() { Err(error) } else { Ok(()) }
                        },
                    )
                })
                .await?
            }
            Backend::Bucket(spool) => spool.bucket.delete(&name).await,
        }
    }

    /// A bucket has no empty folders.
    pub(crate) async fn remove_if_empty(&self, folder: &str) {
        if let Backend::Folder(root) = &self.backend {
            let _ = tokio::fs::remove_dir(root.join(folder)).await;
        }
    }

    pub(crate) async fn remove_folder(&self, folder: &str) -> io::Result<()> {
        match self.backend.clone() {
            _ if !is_plain_name(folder) => Ok(()),
            Backend::Folder(root) => {
                let folder = root.join(folder);
                let remove = move || {
                    let removed = fs::remove_dir_all(&folder);
                    folder.parent().into_iter().for_each(|parent| drop(fs::remove_dir(parent)));
                    removed.or_else(|error| if folder.exists() { Err(error) } else { Ok(()) })
                };
                spawn_blocking(remove).await?
            }
            Backend::Bucket(_) => {
                let files = stream::iter(self.list(folder, "", |_| Pick::Take).await?).map(Ok);
                files.try_for_each_concurrent(CONCURRENT_DELETIONS, |file| self.remove(file.name)).await
            }
        }
    }
}

/// A folder's name ends in a slash, so that names sort as in a bucket.
fn entries(folder: &Path) -> io::Result<Vec<String>> {
    let listed = match fs::read_dir(folder) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            return Ok(Vec::new());
        }
        listed => listed?,
    };
    let name = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok().filter(|name| !name.starts_with('.'))?;
        Some(if entry.file_type().ok()?.is_dir() { name + "/" } else { name })
    };
    Ok(listed.flatten().filter_map(name).collect())
}

fn walk(
    root: &Path,
    folder: &str,
    offset: &str,
    pick: &mut impl FnMut(&str) -> Pick,
    listed: &mut Vec<Listed>,
) -> io::Result<ControlFlow<()>> {
    let mut names = entries(&root.join(folder))?;
    if let Some(offset) = offset.strip_prefix(folder) {
        names.retain(|name| name.as_str() > offset || name.ends_with('/') && offset.starts_with(name.as_str()));
    }
    names.sort_unstable();
    for name in names.into_iter().map(|name| format!("{folder}{name}")) {
        if name.ends_with('/') {
            if walk(root, &name, offset, pick, listed)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
            continue;
        }
        match pick(&name) {
            Pick::Take => listed.extend(fs::metadata(root.join(&name)).map(|file| {
                let modified = file.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
                // A machine whose clock is slow dates its files too early, and they must not be deleted for that.
                let slow_by = (-1000.0 * clock::offset_seconds()) as u64;
                Listed { name, size: file.len(), modified: modified.unwrap_or_default().as_millis() as u64 + slow_by }
            })),
            Pick::Skip => {}
            Pick::Stop => return Ok(ControlFlow::Break(())),
        }
    }
    Ok(ControlFlow::Continue(()))
}
