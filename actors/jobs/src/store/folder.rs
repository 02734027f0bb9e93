//! Files in the data folder. All of this blocks.

use std::{fs, io, path::Path};

use bytes::Bytes;

use weir_core::{paths::find_inside, random};

use super::files::MAX_FILE_BYTES;

pub(super) fn put(path: &Path, data: &[u8]) -> io::Result<()> {
    let draft = path.with_file_name(format!(".{}", random::text(8)));
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(&draft, data).and_then(|()| fs::rename(&draft, path)).inspect_err(|_| drop(fs::remove_file(&draft)))
}

pub(super) fn get(root: &Path, name: &str) -> io::Result<Option<Bytes>> {
    let Some(path) = find_inside(root, name) else { return Ok(None) };
    if fs::metadata(&path)?.len() > MAX_FILE_BYTES as u64 {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    fs::read(path).map(|data| Some(data.into()))
}

/// Folders that it leaves empty go too, up to the channel's.
pub(super) fn delete(root: &Path, name: &str) -> io::Result<()> {
    let path = find_inside(root, name).ok_or(io::ErrorKind::NotFound)?;
    fs::remove_file(&path)?;
    path.ancestors().skip(1).take(name.matches('/').count().saturating_sub(2)).try_for_each(fs::remove_dir)
}
