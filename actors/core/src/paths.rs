//! Keeps names that come from clients inside the folder that they are meant for.

use std::path::{Path, PathBuf};

/// Whether a name stays below a folder, and is not that of a hidden or half-written file.
pub fn is_plain_name(name: &str) -> bool {
    name.split('/').all(|part| !part.is_empty() && !part.starts_with('.') && !part.contains(['\\', '\0']))
}

/// The file of this name below `root`, unless a link leads out of it. This blocks.
pub fn find_inside(root: &Path, name: &str) -> Option<PathBuf> {
    let root = root.canonicalize().ok().filter(|_| is_plain_name(name))?;
    root.join(name).canonicalize().ok().filter(|path| path.starts_with(&root) && path.is_file())
}

/// A file's folder with its slash, or nothing at the top.
pub fn folder_of(name: &str) -> &str {
    &name[..name.rfind('/').map_or(0, |slash| slash + 1)]
}

/// The files that the stored playlist `name` lists.
pub fn segments_of<'a>(name: &'a str, text: &'a str) -> impl Iterator<Item = String> {
    let lines = text.lines().filter(|line| !line.starts_with('#') && is_plain_name(line));
    lines.map(move |line| format!("{}{line}", folder_of(name)))
}
