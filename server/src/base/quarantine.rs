//! Keeps damaged files for an operator to inspect. oklog never deletes a quarantined file.

use std::io;
use std::path::{Path, PathBuf};

use oklog_common::disk::Disk;

/// Moves a file into the `quarantine` folder beside it, and returns its new path.
pub(crate) fn quarantine(disk: &dyn Disk, path: &Path) -> io::Result<PathBuf> {
    let folder = path.with_file_name("quarantine");
    disk.create_folder(&folder)?;
    let target = folder.join(path.file_name().unwrap_or_default());
    disk.rename(path, &target)?;
    disk.sync_folder(&folder)?;
    Ok(target)
}
