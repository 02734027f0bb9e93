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
