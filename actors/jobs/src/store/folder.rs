//! Files in the data folder. All of this blocks.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use weir_core::{paths::find_inside, random};

pub(super) fn put(path: &Path, data: &[u8]) -> io::Result<()> {
    let draft = path.with_file_name(format!(".{}", random::text(8)));
    // A folder may be deleted as empty just after it was made, so that is tried twice.
    let write_in_new_folder =
        |_| path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&draft, data));
    let written = fs::write(&draft, data).or_else(write_in_new_folder).or_else(write_in_new_folder);
    written.and_then(|()| fs::rename(&draft, path)).inspect_err(|_| drop(fs::remove_file(&draft)))
}

/// The file, and its size.
pub(super) fn open(root: &Path, name: &str) -> io::Result<Option<(File, u64)>> {
    let Some(path) = find_inside(root, name) else { return Ok(None) };
    let file = File::open(path)?;
    file.metadata().map(|metadata| Some((file, metadata.len())))
}

/// Folders that it leaves empty go too, up to the channel's.
pub(super) fn delete(root: &Path, name: &str) -> io::Result<()> {
    let path = find_inside(root, name).ok_or(io::ErrorKind::NotFound)?;
    fs::remove_file(&path)?;
    path.ancestors().skip(1).take(name.matches('/').count().saturating_sub(2)).try_for_each(fs::remove_dir)
}
